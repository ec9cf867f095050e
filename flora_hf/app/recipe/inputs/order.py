"""The order of training rows, with rows of like length in a micro-batch, so that little of it is padding."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

POOL = 50  # micro-batches whose rows are sorted together


class LikeLengths(torch.utils.data.Sampler[int]):
    """Replaces the Trainer's `group_by_length`.

    The Trainer's own grouping draws from the global generator, so a resumed run would take other rows.

    It also gives all rows of a step one length. Here the micro-batches are shuffled, so that each update sees a mix.
    """

    def __init__(self, lengths: Any, seed: int, position: Callable[[], tuple[int, int]]) -> None:
        """`position` returns the epoch and the micro-batch, which are known only once a checkpoint is loaded."""
        self.lengths, self.seed, self.position = lengths, seed, position

    def __len__(self) -> int:
        return len(self.lengths)

    def __iter__(self) -> Iterator[int]:
        epoch, size = self.position()
        generator = np.random.default_rng([self.seed, epoch])
        rows = generator.permutation(len(self))
        filled = len(rows) - len(rows) % size  # the rest comes last, or else it would shift every later micro-batch
        for start in range(0, filled, POOL * size):
            pool = rows[start : min(start + POOL * size, filled)]
            pool[:] = pool[np.argsort(self.lengths[pool], kind="stable")]
        batches = generator.permutation(rows[:filled].reshape(-1, size))
        if filled:  # the longest first, to run out of memory early
            longest = self.lengths[batches[:, -1]].argmax()
            batches[[0, longest]] = batches[[longest, 0]]
        return map(int, np.concatenate([batches.ravel(), rows[filled:]]))
