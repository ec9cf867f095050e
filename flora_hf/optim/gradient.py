"""The `.grad` of a compressed weight.

Training loops clip, unscale and clear gradients through `.grad`. A tensor subclass with the weight's shape holds the
sketch there, so `clip_grad_norm_`, `GradScaler` and `zero_grad` reach it without knowing about FLORA.
"""

from typing import Any, Self

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor

from flora_hf.compat import foreach, tensors
from flora_hf.optim.layout import Layout
from flora_hf.optim.magnitude import Magnitude, is_scalar, towards_norm
from flora_hf.optim.projections import Identity, Projection

aten = torch.ops.aten

# These have the same effect on the sketch as they would on the gradient.
_FORWARDED = (aten.zero_, aten.isnan, aten.isinf, tensors.UNSCALE_ALL, tensors.ZERO_ALL)
# The Trainer calls this on the gradients of a sharded model's adapters.
_ALL_REDUCE = torch.ops.c10d.allreduce_ if torch.distributed.is_available() else None


class SketchedGradient(Tensor):
    """A tensor with the shape and dtype of the gradient G, which holds only the sketch G Aᵀ, in at least fp32.

    After a layer-wise update has used the sketch, `projection` is None and `sketch` is the gradient's norm.
    """

    sketch: Tensor
    projection: Projection | None
    weight_layout: Layout
    weight_name: str
    received_dense_gradient = False

    __torch_function__ = tensors.no_torch_function

    @staticmethod
    def __new__(cls, like: Tensor, sketch: Tensor, projection: Projection | None, layout: Layout, name: str) -> Self:
        kind: Any = _ShardedGradient if isinstance(sketch, DTensor) else cls
        self = tensors.make_wrapper(kind, like.shape, like.stride(), dtype=like.dtype, device=like.device)
        self.sketch, self.projection, self.weight_layout, self.weight_name = sketch, projection, layout, name
        return self

    def __repr__(self) -> str:  # type: ignore[override]
        return f"SketchedGradient(shape={tuple(self.shape)}, sketch={tuple(self.sketch.shape)})"

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, gradient: Tensor) -> None:
        """Replace the sketch. torch's own setter would swap this wrapper's storage, which nothing reads."""
        _, projection = self.open_matrix()
        if isinstance(gradient, SketchedGradient) and gradient.projection is projection:
            self.sketch.copy_(gradient.sketch)
        elif _has_shape(gradient, self.shape):
            self.sketch.zero_()
            self._add_dense(gradient)
        else:
            raise ValueError(f"FLORA cannot assign a tensor of shape {gradient.shape} to {self.weight_name}.grad.")

    def open_matrix(self) -> tuple[Tensor, Projection]:
        """Return a writable view of the sketch as (..., rows, rank), and its projection."""
        if self.projection is None:
            raise RuntimeError(
                f"With layerwise=true, {self.weight_name} was already updated when more of its gradient arrived. "
                "Run every backward pass of an optimizer step but the last in `optimizer.no_sync()`, use activation "
                "checkpointing with use_reentrant=False, and leave torch.compile off; or set layerwise=false."
            )
        return self.weight_layout.matrix(self.sketch), self.projection

    def _add_dense(self, gradient: Tensor) -> Self:
        matrix, projection = self.open_matrix()
        dense = gradient.to_dense() if gradient.is_sparse else gradient
        matrix.add_(projection.compress(self.weight_layout.matrix(dense)))
        return self

    def _magnitude(self) -> Magnitude:
        return Magnitude(self, [self.sketch], self.weight_name, alias=True)

    def _with_sketch(self, sketch: Tensor) -> "SketchedGradient":
        return SketchedGradient(self, sketch, self.projection, self.weight_layout, self.weight_name)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        kwargs = kwargs or {}
        operation, first, others = func.overloadpacket, args[0], args[1:]
        involved = [leaf for leaf in tensors.tree_leaves((args, kwargs)) if isinstance(leaf, cls)]
        if isinstance(first, cls):
            if operation in (aten.detach, aten.alias):
                return first._with_sketch(first.sketch)
            if operation is aten.add_ and not kwargs and len(involved) == 1 and _has_shape(others[0], first.shape):
                first.received_dense_gradient = True
                return first._add_dense(others[0])

        inner_args, inner_kwargs = tensors.tree_map_only(cls, lambda gradient: gradient.sketch, (args, kwargs))
        is_uncompressed = all(isinstance(gradient.projection, Identity) for gradient in involved)
        is_scaled_copy = operation in (aten.mul, aten.div) and not kwargs and is_scalar(others[0])
        if isinstance(first, cls) and (operation is aten.clone or (is_scaled_copy and not is_uncompressed)):
            return first._with_sketch(func(*inner_args))

        if not (is_uncompressed or operation is _ALL_REDUCE or works_on_sketch(operation, others)):
            return towards_norm(func, *tensors.tree_map_only(cls, cls._magnitude, (args, kwargs)))
        result = func(*inner_args, **inner_kwargs)
        return first if isinstance(first, cls) and result is first.sketch else result


class _ShardedGradient(SketchedGradient):
    """The gradient under FSDP2. Its own type keeps it out of `foreach` clipping, which DTensor would refuse."""


foreach.allow_on(SketchedGradient)  # so that clipping takes a few kernels, and not two for each weight


def works_on_sketch(operation: Any, others: Any) -> bool:
    """Whether `operation(gradient, *others)` can run on the sketch instead: a 2-norm, scaling, zeroing and the like."""
    if operation in (aten.linalg_vector_norm, tensors.NORM_ALL):
        return others in ((), (2,), (2, None))
    if operation in (aten.mul_, aten.div_, *tensors.SCALE_ALL):
        return all(map(is_scalar, tensors.tree_leaves(others[0])))
    return operation in _FORWARDED


def _has_shape(value: object, shape: torch.Size) -> bool:
    return isinstance(value, Tensor) and value.shape == shape
