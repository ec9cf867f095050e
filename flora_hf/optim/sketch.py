"""Algorithm 1 of the paper: over a window, C += G Aᵀ."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from flora_hf.optim import rows
from flora_hf.optim.gradient import SketchedGradient
from flora_hf.optim.layout import Layout, add_product_, sum_dtype
from flora_hf.optim.projections import Identity, Projection
from flora_hf.optim.shard import Shard

State = dict[str, Any]


class Estimate(NamedTuple):
    """The matrix `values @ A`, without forming it."""

    values: Tensor  # (..., rows, rank); or `Rows`, which Adafactor reads alike
    projection: Projection


@dataclass(frozen=True)
class Spec:
    """What FLORA decided for one weight."""

    name: str
    layout: Layout
    width: int  # of the projected axis
    rank: int | None  # None: whole
    momentum_rank: int | None
    family: str  # weights of one family and width share their projections
    is_embedding: bool  # or an output head

    @property
    def shares_projection(self) -> bool:
        """Whether the sketch uses the momentum's projection, which is redrawn less often."""
        return self.rank is not None and self.rank == self.momentum_rank


class Sketch:
    """Sums one weight's gradient. The sum lives in `weight.grad`, so clearing that empties the window."""

    def __init__(self, weight: nn.Parameter, spec: Spec) -> None:
        self.weight, self.spec = weight, spec
        self.projection: Projection = Identity(spec.width)
        self.compressed = spec.rank is not None
        self._kept_rows: int | None = None
        self.shard = Shard(spec.layout.matrix(torch.empty(weight.shape, device="meta")).shape)

    @property
    def is_plain(self) -> bool:
        """A whole gradient in full precision needs no stand-in."""
        return not self.compressed and self.weight.dtype == sum_dtype(self.weight)

    @property
    def shape(self) -> torch.Size:
        """Of the stored sum."""
        return self.spec.layout.compressed_shape(self.weight.shape, self.spec.rank)

    @property
    def nbytes(self) -> int:
        """Of the stored sum, as the last update found it."""
        entries = self.shape.numel() if self._kept_rows is None else self._kept_rows * self.spec.width
        return entries * sum_dtype(self.weight).itemsize

    @property
    def matrix_shape(self) -> torch.Size:
        return self.spec.layout.matrix(torch.empty(self.shape, device="meta")).shape

    @property
    def stored(self) -> Tensor | None:
        """The sum so far, in the weight's orientation. `None` if no gradient has arrived in this window."""
        self.collect()
        gradient = self.weight.grad
        return gradient.sketch if isinstance(gradient, SketchedGradient) else gradient

    @property
    def is_spent(self) -> bool:
        return isinstance(self.weight.grad, SketchedGradient) and self.weight.grad.projection is None

    def open(self) -> Tensor:
        """The sum so far as (..., rows, rank), starting it at zero if need be."""
        if self.stored is None:
            self.store(torch.zeros(self.shape, dtype=sum_dtype(self.weight), device=self.weight.device))
        gradient = self.weight.grad
        assert gradient is not None
        return (
            gradient.open_matrix()[0] if isinstance(gradient, SketchedGradient) else self.spec.layout.matrix(gradient)
        )

    def add_product(self, output_gradients: Tensor, projected_inputs: Tensor) -> None:
        """C += δᵀ (x Aᵀ), from δ of (tokens, rows) and x Aᵀ of (tokens, rank)."""
        add_product_(self.open(), output_gradients, projected_inputs)

    def open_rows(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Like `open`, for adding to the rows `ids` alone. Also returns where they are in it."""
        if self.weight.grad is None and not self.compressed and self.weight.numel() >= rows.SMALLEST_ENTRIES:
            self.weight.grad = rows.RowGradient.zeros(self.weight, self.spec.name)
        if not isinstance(gradient := self.weight.grad, rows.RowGradient):
            return self.open(), ids
        slots = gradient.rows.make_room(ids)
        return gradient.sketch, slots

    def collect(self) -> None:
        """Compress a whole gradient that autograd left in `weight.grad`, and free it."""
        gradient = self.weight.grad
        if gradient is None or isinstance(gradient, SketchedGradient) or (self.is_plain and not gradient.is_sparse):
            return
        self.store(self.compress(gradient.detach().to_dense()))

    def compress(self, gradient: Tensor) -> Tensor:
        layout, dtype = self.spec.layout, sum_dtype(self.weight)
        if not self.compressed:
            return gradient.to(dtype)
        return layout.stored(self.projection.compress(layout.matrix(gradient))).to(dtype).contiguous()

    def store(self, stored: Tensor) -> None:
        self.weight.grad = stored if self.is_plain else self._stand_in(stored, self.projection)

    def spend(self, norm: Tensor) -> None:
        """Free the sum, but keep its norm where the loop will look for it."""
        self.weight.grad = self._stand_in(norm, None)

    @contextmanager
    def opened(self, state: State) -> Iterator[Estimate]:
        """The gradient of `shard`, for an update's first phase. Meanwhile `state` holds plain tensors."""
        if isinstance(gradient := self.weight.grad, rows.RowGradient) and gradient.rows.slots is not None:
            self._kept_rows = len(gradient.sketch)
            yield Estimate(cast(Tensor, gradient.rows), self.projection)
        else:
            self._kept_rows = None
            yield Estimate(self.open(), self.projection)

    @contextmanager
    def gathered(self) -> Iterator[Tensor]:
        """The values of `shard` as a matrix, for the second phase to change. An update reads them nowhere else."""
        yield self.spec.layout.matrix(self.weight.detach())

    def place(self, name: str, value: Tensor) -> Tensor:
        """Move a tensor of loaded state to where this weight keeps its state."""
        return value.to(self.weight.device)

    def _stand_in(self, stored: Tensor, projection: Projection | None) -> SketchedGradient:
        return SketchedGradient(self.weight, stored, projection, self.spec.layout, self.spec.name)
