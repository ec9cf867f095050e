"""The part of a weight that this process updates, and sums over all the parts."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Shard:
    """A range of the first axis. Without a `group` it is the whole weight, and nothing is sent."""

    full_shape: torch.Size  # of the weight as (..., rows, width), or as a vector
    own: slice | None = None
    group: Any = None
    device: torch.device | None = None  # where the group communicates, which is not where offloaded shards live

    @property
    def splits_rows(self) -> bool:
        """False for stacked experts, of which each process holds some whole."""
        return self.group is not None and len(self.full_shape) == 2

    def part(self, tensor: Tensor) -> Tensor:
        return tensor if self.own is None else tensor[self.own]

    def sum(self, partial: Tensor) -> Tensor:
        if self.group is None:
            return partial
        total = partial.to(self.device, copy=True, memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total, group=self.group)
        return total.to(partial.device)

    def sum_over_rows(self, partial: Tensor) -> Tensor:
        """Complete a sum that ran over this process's rows of each matrix."""
        return self.sum(partial) if self.splits_rows else partial

    def norm(self, partial: Tensor) -> Tensor:
        """The whole weight's 2-norm of something, from this part's."""
        return partial if self.group is None else self.sum(partial.square()).sqrt()
