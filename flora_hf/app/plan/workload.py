"""What is planned for, and on what."""

from dataclasses import dataclass
from typing import Literal

import torch

Device = Literal["cpu", "gpu"]

DEFAULT_ACCUMULATION = 8


@dataclass(frozen=True)
class Workload:
    batch_size: int  # of a micro-batch
    seq_len: int
    target_len: int
    checkpointing: bool
    device: Device
    autocast: str | None = None
    host_checkpoints: bool = False
    capability: float | None = None  # CUDA's compute capability; by default, that of this machine's card
    accumulation: int = DEFAULT_ACCUMULATION


def this_device() -> Device:
    return "gpu" if torch.accelerator.is_available() else "cpu"
