"""The r × m matrices A, with E[AᵀA] = I, that compress the last axis of a tensor."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from flora_hf.optim.randomness import random_normal, random_signs, send


class Projection(ABC):
    """One draw of A. `x` stands for a tensor of (..., width), and `c` for one of (..., rank)."""

    width: int
    rank: int

    @abstractmethod
    def compress(self, x: Tensor) -> Tensor:
        """x Aᵀ"""

    @abstractmethod
    def expand(self, c: Tensor) -> Tensor:
        """c A"""

    def add_expanded_(self, target: Tensor, c: Tensor, column_scale: Tensor) -> None:
        """target += (c A) * column_scale"""
        target.addcmul_(self.expand(c), column_scale.unsqueeze(-2))

    def add_scaled_(self, target: Tensor, c: Tensor, scale: Tensor | float) -> None:
        """target += (c A) * scale"""
        target.add_(self.expand(c * scale))

    def squares(self, c: Tensor) -> Tensor:
        """The distinct columns of (c A)². `pool` and `spread` relate them to all `width` columns."""
        return self.expand(c).square()

    def pool(self, per_column: Tensor) -> Tensor:
        """For each column of `squares`, the sum of the values of the columns that it stands for."""
        return per_column

    def spread(self, per_distinct_column: Tensor) -> Tensor:
        """For each of the `width` columns, the value of the column of `squares` that stands for it."""
        return per_distinct_column


class Identity(Projection):
    """A = I, for a weight that is kept whole."""

    def __init__(self, width: int) -> None:
        self.width = self.rank = width

    def compress(self, x: Tensor) -> Tensor:
        return x

    def expand(self, c: Tensor) -> Tensor:
        return c


class Gaussian(Projection):
    """The paper's projection, with entries from N(0, 1/r)."""

    def __init__(self, width: int, rank: int, key: str, device: torch.device) -> None:
        self.width, self.rank = width, rank
        self.matrix = send(random_normal(key, rank, width) / rank**0.5, device)

    def compress(self, x: Tensor) -> Tensor:
        return x @ self.matrix.to(x).T

    def expand(self, c: Tensor) -> Tensor:
        return c @ self.matrix.to(c)


class Fold(Projection):
    """Flips signs at random, then adds up the blocks of width r: A[j mod r, j] = ±1. The last block may be short.

    `turn` flips whole blocks again, by that row of a Hadamard matrix. Over the turns of one key, AᵀA averages to I.
    """

    def __init__(self, width: int, rank: int, key: str, device: torch.device, turn: int = 0) -> None:
        self.width, self.rank = width, rank
        signs = random_signs(key, width) * _hadamard_row(turn, -(-width // rank)).repeat(rank)[:width]
        self.signs = send(torch.frombuffer(signs, dtype=torch.float32), device)

    @staticmethod
    def turns(width: int, rank: int) -> int:
        """The number of blocks, rounded up to a power of two."""
        return 1 << ((width - 1) // rank).bit_length()

    def compress(self, x: Tensor) -> Tensor:
        return self.pool(x * self.signs.to(x))

    def expand(self, c: Tensor) -> Tensor:
        return self.spread(c) * self.signs.to(c)

    def add_expanded_(self, target: Tensor, c: Tensor, column_scale: Tensor) -> None:
        self._add_spread_(target, c, column_scale * self.signs.to(c), 1.0)

    def add_scaled_(self, target: Tensor, c: Tensor, scale: Tensor | float) -> None:
        if isinstance(scale, Tensor):
            c, scale = c * scale, 1.0
        self._add_spread_(target, c, self.signs.to(c), scale)

    def squares(self, c: Tensor) -> Tensor:
        return c.square()

    def pool(self, per_column: Tensor) -> Tensor:
        blocks, rest = self._split(per_column)
        pooled = blocks.sum(-2, dtype=blocks.dtype)  # CUDA's autocast would return fp32
        if rest.shape[-1]:
            pooled[..., : rest.shape[-1]] += rest
        return pooled

    def spread(self, per_distinct_column: Tensor) -> Tensor:
        return per_distinct_column.tile(-(-self.width // self.rank))[..., : self.width]

    def _add_spread_(self, target: Tensor, c: Tensor, per_column: Tensor, scale: float) -> None:
        blocks, rest = self._split(target)
        block_scale, rest_scale = self._split(per_column.unsqueeze(-2))
        blocks.addcmul_(c.unsqueeze(-2), block_scale, value=scale)
        if rest.shape[-1]:
            rest.addcmul_(c[..., : rest.shape[-1]], rest_scale, value=scale)

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the full blocks, (..., blocks, rank), and of the short one."""
        blocks = self.width // self.rank
        return x[..., : blocks * self.rank].unflatten(-1, (blocks, self.rank)), x[..., blocks * self.rank :]


def _hadamard_row(row: int, length: int) -> np.ndarray:
    return np.array([(-1) ** (row & column).bit_count() for column in range(length)], dtype=np.float32)


def draw(kind: str, width: int, rank: int | None, key: str, device: torch.device, turn: int = 0) -> Projection:
    """The projection that `key` names. A rank of `None` keeps the weight whole."""
    if rank is None:
        return Identity(width)
    return Fold(width, rank, key, device, turn) if kind == "fold" else Gaussian(width, rank, key, device)


def reproject(c: Tensor, source: Projection, target: Projection) -> Tensor:
    """c A A'ᵀ, where `source` is A and `target` is A'."""
    if source is target:
        return c
    if isinstance(source, Identity) or isinstance(target, Identity):
        return target.compress(source.expand(c))
    return c @ target.compress(source.expand(torch.eye(source.rank, dtype=c.dtype, device=c.device)))
