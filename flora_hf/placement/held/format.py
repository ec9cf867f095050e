"""How a held weight is stored."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from flora_hf.compat.tensors import without_dispatch
from flora_hf.optim.holding import GROUP, SMALL_DTYPE, Parts
from flora_hf.optim.layout import Layout
from flora_hf.optim.sketch import Spec

# A table of hashed n-grams has so many short rows that a pending change would be nearly as large as the table.
MOST_HELD_ROWS = 2**22
SMALLEST_TABLE = 2**22  # a smaller one travels with its block


class Format(NamedTuple):
    """The default is a weight as it is."""

    bits: int = 16  # or as many as its dtype has
    rank: int | None = None  # of the pending change
    layout: Layout = Layout.PLAIN

    @classmethod
    def of(cls, weight: Tensor, spec: Spec, bits: int) -> "Format":
        """Only a compressed weight has a pending change, without which 8 bits would lose most steps."""
        is_matrix = spec.layout is not Layout.FLATTENED and weight.ndim <= 3 and weight.is_contiguous()
        return cls(bits, spec.rank, spec.layout) if spec.rank and is_matrix and len(weight) <= MOST_HELD_ROWS else cls()

    def likes(self, weight: Tensor) -> list[Tensor]:
        """A meta tensor for each part, in the weight's orientation."""
        with without_dispatch():
            return [torch.empty(shape, dtype=dtype, device="meta") for shape, dtype in self._parts_of(weight)]

    def nbytes(self, weight: Tensor) -> int:
        return sum(shape.numel() * dtype.itemsize for shape, dtype in self._parts_of(weight))

    def _parts_of(self, weight: Tensor) -> list[tuple[torch.Size, torch.dtype]]:
        groups = -(-self.layout.matrix_shape(weight.shape)[-1] // GROUP) if self.bits == 8 else None
        small = [(self.layout.compressed_shape(weight.shape, n), SMALL_DTYPE) for n in (groups, self.rank) if n]
        return [(weight.shape, torch.int8 if self.bits == 8 else weight.dtype), *small]

    def parts(self, stored: Sequence[Tensor], signs: Tensor | None) -> Parts:
        views = [self.layout.matrix(part) for part in stored]
        return Parts(views[0], views[1] if self.bits == 8 else None, views[-1] if self.rank else None, signs)


def is_lookup_table(weight: Tensor, owners: Collection[nn.Module]) -> bool:
    """Whether the modules that hold this weight only ever read some of its rows."""
    only_looks_up = all(isinstance(owner, nn.Embedding) and owner.max_norm is None for owner in owners)
    return only_looks_up and weight.numel() >= SMALLEST_TABLE
