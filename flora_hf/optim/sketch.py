"""Algorithm 1 of the paper: gradient accumulation in a sketch C of n × r, in place of the gradient G of n × m.

    each optimizer step:  draw a new projection A, and set C = 0      `Draws.for_sketch`, `Sketch.open`
    each micro-batch:     C += G Aᵀ                                   `Sketch.add_product`, or `Sketch.collect`
    the update:           use C A as the gradient                     `Sketch.estimate`

A linear layer has G = δᵀ x, so `add_product` adds δᵀ (x Aᵀ) and G is never formed. For a layer that is not fused,
`collect` compresses the G that autograd delivers. The paper divides C by the number of micro-batches; here the training
loop divides the loss.
"""

from collections.abc import Callable, Iterator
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


def state_tensor(state: State, name: str, like: Tensor, initial: float = 0.0) -> Tensor:
    """Return `state[name]`, which is created on first use in the shape of `like`."""
    if name not in state:
        state[name] = torch.full_like(like, initial)
    return state[name]


class Estimate(NamedTuple):
    """The matrix `values @ A`, which estimates a gradient or its momentum and is never formed."""

    values: Tensor  # (..., rows, rank); or `Rows`, which Adafactor reads in chunks like a tensor
    projection: Projection


@dataclass(frozen=True)
class Spec:
    """How one weight's gradient and momentum are compressed. `layers/selection.py` decides it."""

    name: str
    layout: Layout
    width: int  # of the projected axis
    rank: int | None  # None if the gradient is not compressed
    momentum_rank: int | None  # None if there is no momentum, or it is not compressed
    family: str  # the parent of the weight's layer. Weights of one family and width share their projections
    is_embedding: bool  # or an output head
    is_per_expert: bool = False  # its first axis counts experts, each of which has a matrix or a bias in it

    @property
    def shares_projection(self) -> bool:
        """Whether the sketch uses the momentum's projection, which is redrawn less often."""
        return self.rank is not None and self.rank == self.momentum_rank


class Sketch:
    """Accumulates one weight's gradient over the micro-batches of an optimizer step.

    The sum lives in `weight.grad`, so `zero_grad` clears it. An uncompressed weight has a `Sketch` too, with A = I.
    """

    def __init__(self, weight: nn.Parameter, spec: Spec) -> None:
        self.weight, self.spec = weight, spec
        self.projection: Projection = Identity(spec.width)
        self.compressed = spec.rank is not None
        self._kept_rows: int | None = None
        self.shard = Shard(spec.layout.matrix_shape(weight.shape))

    @property
    def is_plain(self) -> bool:
        """Whether `weight.grad` is an ordinary tensor: it is not compressed, and the weight is at least fp32."""
        return not self.compressed and self.weight.dtype == sum_dtype(self.weight)

    @property
    def keeps_gradient(self) -> bool:
        """Whether `weight.grad` outlasts the step, as it does with any optimizer."""
        return self.is_plain and not self.is_spent

    @property
    def shape(self) -> torch.Size:
        """The shape of the stored sum."""
        return self.spec.layout.compressed_shape(self.weight.shape, self.spec.rank)

    @property
    def nbytes(self) -> int:
        """The size of the stored sum. For an embedding that keeps only some rows, it is that of the last update."""
        entries = self.shape.numel() if self._kept_rows is None else self._kept_rows * self.spec.width
        return entries * sum_dtype(self.weight).itemsize

    @property
    def stored(self) -> Tensor | None:
        """The sum so far, in the weight's orientation, or `None` if no gradient has arrived in this step."""
        self.collect()
        gradient = self.weight.grad
        return gradient.sketch if isinstance(gradient, SketchedGradient) else gradient

    @property
    def is_spent(self) -> bool:
        """Whether a layer-wise update has already used the sum and freed it."""
        return isinstance(self.weight.grad, SketchedGradient) and self.weight.grad.projection is None

    def open(self) -> Tensor:
        """Return a writable view of the sum so far, as (..., rows, rank). If there is none, it starts at zero."""
        if self.stored is None:
            self.store(torch.zeros(self.shape, dtype=sum_dtype(self.weight), device=self.weight.device))
        if isinstance(gradient := self.weight.grad, SketchedGradient):
            return gradient.open_matrix()[0]
        return self.spec.layout.matrix(cast(Tensor, gradient))

    def add_product(self, output_gradients: Tensor, projected_inputs: Tensor) -> None:
        """C += δᵀ (x Aᵀ), from δ of (tokens, rows) and x Aᵀ of (tokens, rank)."""
        add_product_(self.open(), output_gradients, projected_inputs)

    def open_rows(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Like `open`, for adding to the rows `ids` of an embedding. Also return where those rows are in the sum."""
        if self.weight.grad is None and not self.compressed and self.weight.numel() >= rows.SMALLEST_ENTRIES:
            self.weight.grad = rows.RowGradient.zeros(self.weight, self.spec.name)
        if not isinstance(gradient := self.weight.grad, rows.RowGradient):
            return self.open(), ids
        slots = gradient.rows.reserve(ids)
        return gradient.sketch, slots

    def collect(self) -> None:
        """Compress a dense gradient that autograd left in `weight.grad`, and free it."""
        gradient = self.weight.grad
        if gradient is None or isinstance(gradient, SketchedGradient) or (self.is_plain and not gradient.is_sparse):
            return
        self.store(self.compress(gradient.detach().to_dense()))

    def compress(self, gradient: Tensor) -> Tensor:
        """Return G Aᵀ in the form in which it is stored."""
        layout, dtype = self.spec.layout, sum_dtype(self.weight)
        if not self.compressed:
            return gradient.to(dtype)
        return layout.stored(self.projection.compress(layout.matrix(gradient))).to(dtype).contiguous()

    def store(self, stored: Tensor) -> None:
        self.weight.grad = stored if self.is_plain else self._as_gradient(stored, self.projection)

    def spend(self, norm: Tensor) -> None:
        """Free the sum after a layer-wise update, but leave its norm in `weight.grad` for the loop to log."""
        self.weight.grad = self._as_gradient(norm, None)

    @contextmanager
    def estimate(self, state: State) -> Iterator[Estimate]:
        """Yield the estimate C A of this process's shard. Inside the context, `state` holds no DTensors."""
        if isinstance(gradient := self.weight.grad, rows.RowGradient) and gradient.rows.slots is not None:
            self._kept_rows = len(gradient.sketch)
            yield Estimate(cast(Tensor, gradient.rows), self.projection)
        else:
            self._kept_rows = None
            yield Estimate(self.open(), self.projection)

    @contextmanager
    def editing_weight(self) -> Iterator[Tensor]:
        """Yield this process's shard of the weight as a matrix, for the update to change in place."""
        yield self.spec.layout.matrix(self.weight.detach())

    def update_weight(self, change: Callable[..., Any]) -> None:
        with self.editing_weight() as weight:
            change(weight)

    def place(self, name: str, value: Tensor) -> Tensor:
        """Move a tensor of loaded state to where this weight keeps its state."""
        return value.to(self.weight.device)

    def _as_gradient(self, stored: Tensor, projection: Projection | None) -> SketchedGradient:
        return SketchedGradient(self.weight, stored, projection, self.spec.layout, self.spec.name)
