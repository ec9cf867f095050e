"""What is planned for, and on what."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import torch

from flora_hf.app.objectives.base import Objective
from flora_hf.app.plan.batches import BatchSplit, Packing

Device = Literal["cpu", "gpu", "mps"]  # a Mac's GPU has kernels of its own, and shares the host's memory


@dataclass(frozen=True)
class RowImages:
    tokens: int  # those of the longest row that stand for images
    trains_vision: bool = False


@dataclass(frozen=True)
class Workload:
    """The shape of one optimizer step, and the device that runs it."""

    batch_size: int  # rows in a batch, which is one micro-batch unless it is packed
    seq_len: int  # of the longest row
    target_len: int
    checkpointing: bool
    device: Device
    autocast: str | None = None
    host_checkpoints: bool = False  # whether activation checkpoints are kept in the host's memory
    capability: float | None = None  # CUDA's compute capability; by default, that of this machine's GPU
    accumulation: int = 1  # batches in an optimizer step
    packing: Packing | None = None
    objective: type[Objective] = Objective  # a row here stands for all rows of one of its examples
    every_n_layers: int = 1  # with checkpointing, one layer in this many is checkpointed
    images: RowImages | None = None

    @property
    def split(self) -> BatchSplit:
        return BatchSplit(self.batch_size, self.accumulation, self.packing)

    @property
    def tokens(self) -> int:
        """The most tokens in a micro-batch."""
        return self.split.tokens(self.seq_len)

    @property
    def micro_batches(self) -> float:
        """In an optimizer step, on average."""
        return self.accumulation * (self.packing.micro_batches if self.packing else 1)

    @property
    def checkpointing_kwargs(self) -> dict[str, int]:
        """Those of the Trainer that differ from its defaults."""
        some = {"every_n_layers": self.every_n_layers} if self.every_n_layers > 1 else {}
        return some | ({"offload": True} if self.host_checkpoints else {})

    def padded(self) -> "Workload":
        """The like workload without packing: as many of the longest rows as a micro-batch holds."""
        rows = min(self.batch_size, self.tokens // self.seq_len)
        return replace(self, batch_size=rows, accumulation=math.ceil(self.micro_batches), packing=None)


def this_device() -> Device:
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    return "cpu" if accelerator is None else "mps" if accelerator.type == "mps" else "gpu"
