"""Peak memory on any device."""

import sys
from types import TracebackType
from typing import Self

import psutil
import torch

from flora_hf.placement.held.weight import kept_on_device

TRACED_UPDATES = 2  # the second has the optimizer's state in place


class PeakMemory:
    """After the block, `bytes` is the peak of the model's tensors on its device plus all that the block allocated."""

    def __init__(self, model: torch.nn.Module) -> None:
        self.device = next(weight.device for weight in model.parameters() if not weight.is_meta)
        tensors = *model.parameters(), *model.buffers()
        self.resting = sum(part.nbytes for tensor in tensors for part in kept_on_device(tensor))

    def __enter__(self) -> Self:
        if self.device.type == "cpu":
            self.profiler = torch.autograd.profiler.profile(profile_memory=True, use_kineto=True).__enter__()
        else:
            torch.accelerator.reset_peak_memory_stats()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if self.device.type != "cpu":
            self.bytes = torch.accelerator.max_memory_allocated()
            return
        self.profiler.__exit__(kind, error, traceback)
        events = self.profiler.kineto_results.events()
        changes = sorted((event.start_ns(), event.nbytes()) for event in events if event.name() == "[memory]")
        self.bytes = self.resting + int(torch.tensor([size for _, size in changes]).cumsum(0).max())
        del self.profiler


def peak_so_far(device: torch.device) -> dict[str, float]:
    """The peak of the device's tensors where torch counts them, and otherwise that of this process."""
    backend = getattr(torch, device.type)
    if hasattr(backend, "max_memory_allocated"):
        return {"peak_device_mib": round(backend.max_memory_allocated() / 2**20)}
    return {"peak_process_mib": process_peak_mib()}


def process_peak_mib() -> int:
    if hasattr(usage := psutil.Process().memory_info(), "peak_wset"):  # Windows, which has no `resource`
        return round(usage.peak_wset / 2**20)
    import resource

    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
