"""The projections: random r × m matrices A, with E[AᵀA] = I, that compress the last axis of a tensor."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from flora_hf.optim.fusion import fused, is_worth_fusing
from flora_hf.optim.randomness import random_normal, random_signs, send


class Projection(ABC):
    """One random matrix A. Below, `x` is a tensor of shape (..., width), and `c` one of shape (..., rank)."""

    width: int
    rank: int

    @abstractmethod
    def compress(self, x: Tensor) -> Tensor:
        """Return x Aᵀ."""

    @abstractmethod
    def expand(self, c: Tensor) -> Tensor:
        """Return c A."""

    def add_expanded_(self, target: Tensor, c: Tensor, column_scale: Tensor | None = None) -> None:
        """target += (c A) * column_scale"""
        if column_scale is None:
            target.add_(self.expand(c))
        else:
            target.addcmul_(self.expand(c), column_scale.unsqueeze(-2))

    def squares(self, c: Tensor) -> Tensor:
        """Return the distinct columns of (c A)². `pool` and `spread` map between them and all `width` columns."""
        return self.expand(c).square()

    def pool(self, per_column: Tensor) -> Tensor:
        """Add up the values of those columns that are equal in (c A)², giving one for each column of `squares`."""
        return per_column

    def spread(self, per_distinct_column: Tensor) -> Tensor:
        """Repeat the value for each column of `squares`, giving one for each of the `width` columns."""
        return per_distinct_column


class Identity(Projection):
    """A = I, for a weight that is not compressed."""

    def __init__(self, width: int) -> None:
        self.width = self.rank = width

    def compress(self, x: Tensor) -> Tensor:
        return x

    def expand(self, c: Tensor) -> Tensor:
        return c

    def column_factors(self, column_scale: Tensor | None, like: Tensor) -> Tensor:
        return like.new_ones(self.width) if column_scale is None else column_scale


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
    """The default projection, which flips signs at random and adds up blocks of r columns: A[j mod r, j] = ±1.

    It needs no matrix product. The last block may be shorter than r. Projections with the same `key` form a cycle, in
    which each `position` flips entire blocks again, by that row of a Hadamard matrix. Over a cycle, AᵀA averages to
    exactly I.
    """

    def __init__(self, width: int, rank: int, key: str, device: torch.device, position: int = 0) -> None:
        self.width, self.rank, self.key = width, rank, f"{key}/{position}"
        signs = random_signs(key, width) * _hadamard_row(position, -(-width // rank)).repeat(rank)[:width]
        self.signs = send(torch.frombuffer(signs, dtype=torch.float32), device)
        self._cast_signs = self.signs

    @staticmethod
    def cycle_length(width: int, rank: int) -> int:
        """Return the number of blocks, rounded up to a power of two."""
        return 1 << ((width - 1) // rank).bit_length()

    def compress(self, x: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return self.pool(x * self.signs.to(x))
        self._cast_signs = self._cast_signs.to(x)  # kept, as every layer would launch a kernel for it in every pass
        may_fuse = is_worth_fusing(x) and x.is_contiguous() and not (x.requires_grad and torch.is_grad_enabled())
        if may_fuse and (folded := fused(_fold, [x.flatten(0, -2)], self._cast_signs, self.rank)) is not None:
            return folded.view(*x.shape[:-1], self.rank)
        return self.pool(x * self._cast_signs)

    def expand(self, c: Tensor) -> Tensor:
        return self.spread(c) * self.signs.to(c)

    def add_expanded_(self, target: Tensor, c: Tensor, column_scale: Tensor | None = None) -> None:
        blocks, rest = self._split(target)
        block_factors, rest_factors = self._split(self.column_factors(column_scale, c).unsqueeze(-2))
        blocks.addcmul_(c.unsqueeze(-2), block_factors)
        if rest.shape[-1]:
            rest.addcmul_(c[..., : rest.shape[-1]], rest_factors)

    def column_factors(self, column_scale: Tensor | None, like: Tensor) -> Tensor:
        """Column j of (c A) * column_scale is column j mod r of c, times entry j of the result."""
        return self.signs.to(like) if column_scale is None else column_scale * self.signs.to(like)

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

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return views of the full blocks, as (..., blocks, rank), and of the short last one."""
        blocks = self.width // self.rank
        return x[..., : blocks * self.rank].unflatten(-1, (blocks, self.rank)), x[..., blocks * self.rank :]


def _fold(x: Tensor, signs: Tensor, rank: int) -> Tensor:
    return torch.nn.functional.pad(x * signs, (0, -len(signs) % rank)).unflatten(1, (-1, rank)).sum(1)


def _hadamard_row(row: int, length: int) -> np.ndarray:
    return np.array([(-1) ** (row & column).bit_count() for column in range(length)], dtype=np.float32)


def draw(kind: str, width: int, rank: int | None, key: str, device: torch.device, position: int = 0) -> Projection:
    """Return the projection that `key` determines. A rank of `None` gives the identity."""
    if rank is None:
        return Identity(width)
    return Fold(width, rank, key, device, position) if kind == "fold" else Gaussian(width, rank, key, device)


def reproject(c: Tensor, source: Projection, target: Projection) -> Tensor:
    """Return c A A'ᵀ, where `source` is A and `target` is A'."""
    if source is target:
        return c
    if isinstance(source, Identity) or isinstance(target, Identity):
        return target.compress(source.expand(c))
    return c @ target.compress(source.expand(torch.eye(source.rank, dtype=c.dtype, device=c.device)))
