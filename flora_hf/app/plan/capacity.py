"""How much memory there is, and how much of it tensors may take."""

import math

import psutil
import torch

from flora_hf.app.plan.workload import Device

CONTEXT_BYTES = 2**29  # a GPU's runtime, kernels and workspaces
WASTED_SHARE = 0.08  # the allocator's fragments, and the planner's error
PROCESS_BYTES = 2 * 2**30  # Python, its libraries and the data, on the host of a GPU
CPU_PROCESS_BYTES = 460 * 2**20  # the same without data, as measured with torch's build for the CPU


def usable(memory: int, device: Device) -> int:
    return max(0, round(memory * (1 - WASTED_SHARE)) - CONTEXT_BYTES * (device == "gpu"))


def needed(peak: int, device: Device) -> int:
    """The least memory, rounded up to a MiB, of which `peak` is usable."""
    return math.ceil((peak + CONTEXT_BYTES * (device == "gpu")) / (1 - WASTED_SHARE) / 2**20) * 2**20


def free_memory() -> int | None:
    """The accelerator's free memory, plus what this process already holds. `None` if that is unknown."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    backend = getattr(torch, accelerator.type, None) if accelerator else None
    if hasattr(backend, "mem_get_info"):
        return backend.mem_get_info()[0] + backend.memory_reserved()  # type: ignore[union-attr]
    if hasattr(backend, "recommended_max_memory"):
        return backend.recommended_max_memory()  # type: ignore[union-attr]
    return None


def free_host_memory() -> int:
    return psutil.virtual_memory().available
