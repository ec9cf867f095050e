"""torch's allocators: when they have run out, and the setting under which CUDA's reserves little spare memory."""

import gc
import os
import platform

import torch

_VARIABLES = ("PYTORCH_ALLOC_CONF", "PYTORCH_CUDA_ALLOC_CONF")
_SIGNS = ("out of memory", "can't allocate memory", "not enough memory", "cublas_status_alloc_failed")
SETTING = "expandable_segments:True"


def has_expandable_segments() -> bool:
    """Whether a GPU on this system gets them from `use_expandable_segments`, or from the user's own settings."""
    is_supported = platform.system() == "Linux" and not torch.version.hip
    if users := _users_settings():
        return is_supported and SETTING in users
    return is_supported and "microsoft" not in platform.release().lower()  # WSL's driver is that of Windows


def use_expandable_segments() -> None:
    """Turn them on where they exist, unless the user has configured the allocator."""
    if torch.cuda.is_available() and has_expandable_segments() and not _users_settings():
        configure = getattr(torch._C, "_accelerator_setAllocatorSettings", None)  # from torch 2.10
        (configure or torch.cuda.memory._set_allocator_settings)(SETTING)


def is_out_of_memory(error: BaseException) -> bool:
    said = str(error).lower() if isinstance(error, RuntimeError) else ""
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(sign in said for sign in _SIGNS)


def release_memory() -> None:
    gc.collect()
    gc.collect()  # an optimizer's finalizer holds its model until the first collection has freed the optimizer
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()
    elif torch.backends.mps.is_available():
        torch.mps.empty_cache()


def _users_settings() -> str:
    return "".join(os.environ.get(name, "") for name in _VARIABLES).replace(" ", "")
