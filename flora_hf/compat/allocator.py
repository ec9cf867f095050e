"""The setting of CUDA's allocator under which it reserves little more memory than tensors take."""

import os
import platform

import torch

_VARIABLES = ("PYTORCH_ALLOC_CONF", "PYTORCH_CUDA_ALLOC_CONF")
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


def _users_settings() -> str:
    return "".join(os.environ.get(name, "") for name in _VARIABLES).replace(" ", "")
