"""Views of weights as matrices whose last axis is the projected one, and loops over their rows in chunks."""

import math
from collections.abc import Iterator
from enum import Enum, auto
from itertools import islice
from types import EllipsisType

import torch
from torch import Tensor

from flora_hf.compat.tensors import only_memory_counts

# The size of a temporary tensor: small compared with any model worth compressing, yet enough to keep a GPU busy.
CHUNK_ENTRIES = 2**21

Chunk = tuple[EllipsisType | slice, slice, slice]  # of the stacked matrices, the rows and the columns


class Layout(Enum):
    """Which axis of a weight is projected: that of a layer's inputs, and the longer side of stacked experts."""

    PLAIN = auto()  # the last: nn.Linear, nn.Embedding
    TRANSPOSED = auto()  # the one before: GPT-2's Conv1D, which is (inputs, outputs)
    FLATTENED = auto()  # (outputs, channels, *kernel): convolutions

    def matrix(self, tensor: Tensor) -> Tensor:
        """Return a view of a weight, or of its sketch, with the projected axis last."""
        if self is Layout.TRANSPOSED:
            return tensor.mT
        return tensor.flatten(1) if self is Layout.FLATTENED else tensor

    def matrix_shape(self, shape: torch.Size) -> torch.Size:
        if self is Layout.TRANSPOSED:
            return torch.Size((*shape[:-2], shape[-1], shape[-2]))
        return torch.Size((shape[0], math.prod(shape[1:]))) if self is Layout.FLATTENED else shape

    def stored(self, matrix: Tensor) -> Tensor:
        """Return a sketch in the weight's orientation, so that element-wise work reads both in the same order."""
        return matrix.mT if self is Layout.TRANSPOSED else matrix

    def compressed_shape(self, shape: torch.Size, rank: int | None) -> torch.Size:
        """Return the shape in which the sketch of a weight of `shape` is stored."""
        if rank is None:
            return shape
        if self is Layout.TRANSPOSED:
            return torch.Size((*shape[:-2], rank, shape[-1]))
        return torch.Size((shape[0], rank) if self is Layout.FLATTENED else (*shape[:-1], rank))


def row_chunks(matrix: Tensor, width: int | None = None, growth: float = 1) -> Iterator[Chunk]:
    """Yield indices that cover `matrix` in chunks of rows.

    A chunk has about `growth * CHUNK_ENTRIES` entries. Give `width` if the caller expands each row to that many.
    """
    *batch, rows, columns = matrix.shape
    step = max(1, int(growth * CHUNK_ENTRIES) // max(1, math.prod(batch) * (width or columns)))
    starts = range(0, max(1, rows), step)  # a process's shard may be empty
    for start in starts[:2] if only_memory_counts(matrix) else starts:  # two reach the peak that the planner seeks
        yield ..., slice(start, start + step), slice(None)


def wide_chunks(matrix: Tensor, width: int | None = None) -> Iterator[Chunk]:
    """Yield larger chunks for the update, when the activations are freed. Wider models get larger ones, not more."""
    return row_chunks(matrix, width, _growth(matrix, width))


def weight_chunks(matrix: Tensor) -> Iterator[Chunk]:
    """Yield `wide_chunks` for changing a weight. A stack is cut between its matrices, whose entries lie together."""
    if matrix.ndim != 3 or not matrix.numel():
        return wide_chunks(matrix)
    step = max(1, int(_growth(matrix) * CHUNK_ENTRIES) // matrix.shape[1:].numel())
    parts = [rows for _, rows, _ in wide_chunks(matrix[0])]
    chunks = (
        (slice(first, first + step), rows, slice(None)) for first in range(0, len(matrix), step) for rows in parts
    )
    return islice(chunks, 2 if only_memory_counts(matrix) else None)


def _growth(matrix: Tensor, width: int | None = None) -> float:
    side = min(matrix.shape[-2], width or matrix.shape[-1])
    return min(max(1, 2 * side**2 / CHUNK_ENTRIES), 8)


def add_product_(total: Tensor, left: Tensor, right: Tensor) -> None:
    """total += leftᵀ right, with the product in the factors' precision and the sum in the total's."""
    if left.dtype == total.dtype:
        total.addmm_(left.T, right)
        return
    for chunk in row_chunks(total):
        total[chunk].add_(left.T[chunk] @ right)


def sum_dtype(weight: Tensor) -> torch.dtype:
    """Return the dtype of sketches and optimizer state, which is at least fp32."""
    return torch.promote_types(weight.dtype, torch.float32)
