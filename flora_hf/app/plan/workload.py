"""What is planned for, and on what."""

from dataclasses import dataclass
from typing import Literal

import torch

Device = Literal["cpu", "gpu", "mps"]  # a Mac's GPU has kernels of its own, and shares the host's memory


@dataclass(frozen=True)
class Workload:
    """The shape of one optimizer step, and the device that runs it."""

    batch_size: int  # rows in a micro-batch
    seq_len: int
    target_len: int
    checkpointing: bool
    device: Device
    autocast: str | None = None
    host_checkpoints: bool = False  # whether activation checkpoints are kept in the host's memory
    capability: float | None = None  # CUDA's compute capability; by default, that of this machine's GPU
    accumulation: int = 1  # micro-batches in an optimizer step


def this_device() -> Device:
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    return "cpu" if accelerator is None else "mps" if accelerator.type == "mps" else "gpu"
