"""How much memory there is, and how much of it tensors may take."""

import math

import psutil
import torch

from flora_hf.app.plan.cgroups import free_in_groups
from flora_hf.app.plan.workload import Device
from flora_hf.compat.allocator import has_expandable_segments

CONTEXT_BYTES = 2**29  # a GPU's runtime, kernels and workspaces
WASTED_SHARE = 0.08  # the allocator's fragments, and the planner's error
# Without expandable segments, a model of CUDA's allocator reserved up to 22% more than an 8B run allocated.
WASTED_SHARE_IN_FIXED_SEGMENTS = 1 - 1 / 1.22
PROCESS_BYTES = 2 * 2**30  # Python, its libraries and the data, on the host of a GPU
CPU_PROCESS_BYTES = 460 * 2**20  # the same without data, as measured with torch's build for the CPU


def usable(memory: int, device: Device) -> int:
    return max(0, round(memory * _usable_share(device)) - CONTEXT_BYTES * (device == "gpu"))


def needed(peak: int, device: Device) -> int:
    """The least memory, rounded up to a MiB, of which `peak` is usable."""
    return math.ceil((peak + CONTEXT_BYTES * (device == "gpu")) / _usable_share(device) / 2**20) * 2**20


def _usable_share(device: Device) -> float:
    wastes_little = device == "cpu" or (device == "gpu" and has_expandable_segments())
    return 1 - (WASTED_SHARE if wastes_little else WASTED_SHARE_IN_FIXED_SEGMENTS)


def free_memory() -> int | None:
    """The accelerator's free memory, plus what this process already holds. `None` if that is unknown."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    backend = getattr(torch, accelerator.type, None) if accelerator else None
    if hasattr(backend, "mem_get_info"):
        return backend.mem_get_info()[0] + backend.memory_reserved()  # type: ignore[union-attr]
    if backend is torch.mps:  # other programs use the same memory
        return min(torch.mps.recommended_max_memory(), free_host_memory() + torch.mps.driver_allocated_memory())
    return None


def free_host_memory() -> int:
    return min([psutil.virtual_memory().available, *free_in_groups()])
