"""How a weight reads as matrices whose last axis is the projected one."""

import math
from collections.abc import Iterator
from enum import Enum, auto
from types import EllipsisType

import torch
from torch import Tensor

from flora_hf.compat.tensors import only_memory_counts

# Entries in a temporary: small beside any model worth compressing, yet enough to fill a GPU.
CHUNK_ENTRIES = 2**21

Chunk = tuple[EllipsisType, slice, slice]


class Layout(Enum):
    PLAIN = auto()  # (..., outputs, inputs): nn.Linear, nn.Embedding, stacked experts
    TRANSPOSED = auto()  # (inputs, outputs): GPT-2's Conv1D
    FLATTENED = auto()  # (outputs, channels, *kernel): convolutions

    def matrix(self, tensor: Tensor) -> Tensor:
        """A view of a weight, or of its sketch, with the projected axis last."""
        if self is Layout.TRANSPOSED:
            return tensor.mT
        return tensor.flatten(1) if self is Layout.FLATTENED else tensor

    def stored(self, matrix: Tensor) -> Tensor:
        """A sketch in the weight's orientation, so that element-wise work reads both in the same order."""
        return matrix.mT if self is Layout.TRANSPOSED else matrix

    def compressed_shape(self, shape: torch.Size, rank: int | None) -> torch.Size:
        """Of the stored sketch of a weight with this shape."""
        if rank is None:
            return shape
        if self is Layout.TRANSPOSED:
            return torch.Size((rank, shape[1]))
        return torch.Size((shape[0], rank) if self is Layout.FLATTENED else (*shape[:-1], rank))


def row_chunks(matrix: Tensor, width: int | None = None, growth: float = 1) -> Iterator[Chunk]:
    """Indices that cover `matrix` in groups of rows, of about `CHUNK_ENTRIES` if each row were `width` wide."""
    *batch, rows, columns = matrix.shape
    step = max(1, int(growth * CHUNK_ENTRIES) // max(1, math.prod(batch) * (width or columns)))
    starts = range(0, max(1, rows), step)  # a process's shard may be empty
    for start in starts[:2] if only_memory_counts(matrix) else starts:  # two take as much memory as all
        yield ..., slice(start, start + step), slice(None)


def wide_chunks(matrix: Tensor, width: int | None = None) -> Iterator[Chunk]:
    """Chunks for an update, when activations are gone. They grow with the model's width, so their number does not."""
    side = min(matrix.shape[-2], width or matrix.shape[-1])
    return row_chunks(matrix, width, growth=min(max(1, 2 * side**2 / CHUNK_ENTRIES), 8))


def add_product_(total: Tensor, left: Tensor, right: Tensor) -> None:
    """total += leftᵀ right, with the product in the factors' precision and the sum in the total's."""
    if left.dtype == total.dtype:
        total.addmm_(left.T, right)
        return
    for chunk in row_chunks(total):
        total[chunk].add_(left.T[chunk] @ right)


def sum_dtype(weight: Tensor) -> torch.dtype:
    """Sketches and state are at least fp32, whatever the weight's precision."""
    return torch.promote_types(weight.dtype, torch.float32)
