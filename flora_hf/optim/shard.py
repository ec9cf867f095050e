"""The part of a weight that this process updates, and reductions over the parts of all processes."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Shard:
    """A range of a weight's first axis. Without a process `group` it is the unsharded weight, and nothing is sent."""

    full_shape: torch.Size  # of the unsharded weight, as (..., rows, width) or as a vector
    own: slice | None = None  # this process's range
    group: Any = None
    device: torch.device | None = None  # where the group communicates, which is not where offloaded shards live

    @property
    def splits_rows(self) -> bool:
        """Whether a matrix is divided among processes. Stacked experts are not: each process has complete ones."""
        return self.group is not None and len(self.full_shape) == 2

    def part(self, tensor: Tensor) -> Tensor:
        return tensor if self.own is None else tensor[self.own]

    def sum(self, partial: Tensor) -> Tensor:
        """Return the sum of `partial` over all processes."""
        if self.group is None:
            return partial
        total = partial.to(self.device, copy=True, memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total, group=self.group)
        return total.to(partial.device)

    def sum_over_rows(self, partial: Tensor) -> Tensor:
        """Complete a sum that ran over this process's rows of each matrix."""
        return self.sum(partial) if self.splits_rows else partial

    def norm(self, partial: Tensor) -> Tensor:
        """Return the 2-norm over all shards, given the norm over this one."""
        return partial if self.group is None else self.sum(partial.square()).sqrt()
