"""Where the rows of a packed micro-batch are in its one sequence of tokens."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np


class Placed(NamedTuple):
    """A row in a micro-batch. Its first `shared` tokens are left out, as the earlier row `source` has the same."""

    length: int
    shared: int = 0
    source: int = 0


class Layout:
    """The rows' own tokens follow one another. A row's keys are the tokens that it shares, and then its own."""

    def __init__(self, rows: Sequence[Placed], has_images: bool = False, has_token_types: bool = False) -> None:
        self.rows, self.has_images, self.has_token_types = rows, has_images, has_token_types
        self.own_lengths = [row.length - row.shared for row in rows]
        self.starts = [0, *accumulate(self.own_lengths)]
        self.tokens = self.starts[-1]
        self.longest = max(row.length for row in rows)
        self.shares = any(row.shared for row in rows)

    @cached_property
    def keys(self) -> list[np.ndarray]:
        """For each row, where all its tokens are in the sequence."""
        keys: list[np.ndarray] = []
        for row, (start, end) in zip(self.rows, pairwise(self.starts), strict=True):
            own = np.arange(start, end)
            keys.append(np.concatenate([keys[row.source][: row.shared], own]) if row.shared else own)
        return keys

    @cached_property
    def pieces(self) -> tuple[list[int], list[list[int]]]:
        """The sequence cut wherever a row leaves another: the pieces' lengths, and the pieces of each row's keys."""
        ends = [int(keys[row.shared - 1]) + 1 for row, keys in zip(self.rows, self.keys, strict=True) if row.shared]
        cuts = np.unique([*self.starts, *ends])
        return np.diff(cuts).tolist(), [np.unique(cuts.searchsorted(keys, "right") - 1).tolist() for keys in self.keys]
