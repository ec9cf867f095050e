"""The `.grad` of a compressed weight.

Training loops clip, unscale and clear gradients through `.grad`. Putting the sketch there, behind the weight's shape,
lets `clip_grad_norm_`, `GradScaler` and `zero_grad` reach it without knowing about FLORA.
"""

from typing import Any, Self

import torch
from torch import Tensor

from flora_hf.compat import tensors
from flora_hf.optim.layout import Layout
from flora_hf.optim.projections import Identity, Projection

aten = torch.ops.aten

_SCALINGS = (aten.mul_, aten.div_)
# These mean on the sketch what they mean on the gradient.
_FORWARDED = (aten.zero_, aten.isnan, aten.isinf, tensors.UNSCALE_ALL, tensors.ZERO_ALL)


class SketchedGradient(Tensor):
    """Has the shape and dtype of the gradient G, and holds only `sketch` = G Aᵀ, in at least fp32.

    Without a projection, it is what a layer-wise update leaves behind: `sketch` is then the gradient's norm.
    """

    sketch: Tensor
    projection: Projection | None
    weight_layout: Layout
    weight_name: str

    __torch_function__ = tensors.no_torch_function

    @staticmethod
    def __new__(cls, like: Tensor, sketch: Tensor, projection: Projection | None, layout: Layout, name: str) -> Self:
        self = tensors.make_wrapper(cls, like.shape, like.stride(), dtype=like.dtype, device=like.device)
        self.sketch, self.projection, self.weight_layout, self.weight_name = sketch, projection, layout, name
        return self

    def __repr__(self) -> str:  # type: ignore[override]
        return f"SketchedGradient(shape={tuple(self.shape)}, sketch={tuple(self.sketch.shape)})"

    def open_matrix(self) -> tuple[Tensor, Projection]:
        """The sketch as (..., rows, rank), for adding to, and its projection."""
        if self.projection is None:
            raise RuntimeError(
                f"With layerwise=true, {self.weight_name} was already updated when more of its gradient arrived. "
                "Run all but a window's last backward pass inside `optimizer.no_sync()`, use activation "
                "checkpointing with use_reentrant=False, and leave torch.compile off; or set layerwise=false."
            )
        return self.weight_layout.matrix(self.sketch), self.projection

    def _add_dense(self, gradient: Tensor) -> Self:
        matrix, projection = self.open_matrix()
        dense = gradient.to_dense() if gradient.is_sparse else gradient
        matrix.add_(projection.compress(self.weight_layout.matrix(dense)))
        return self

    def _around(self, sketch: Tensor) -> "SketchedGradient":
        return SketchedGradient(self, sketch, self.projection, self.weight_layout, self.weight_name)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        kwargs = kwargs or {}
        operation, first, others = func.overloadpacket, args[0], args[1:]
        involved: list[SketchedGradient] = []

        def unwrap(gradient: SketchedGradient) -> Tensor:
            involved.append(gradient)
            return gradient.sketch

        inner_args, inner_kwargs = tensors.tree_map_only(cls, unwrap, (args, kwargs))
        if isinstance(first, cls):
            if operation in (aten.detach, aten.alias):
                return first._around(first.sketch)
            if operation is aten.clone:
                return first._around(first.sketch.clone())
            if operation is aten.add_ and not kwargs and len(involved) == 1 and _has_shape(others[0], first.shape):
                return first._add_dense(others[0])

        is_norm = operation is aten.linalg_vector_norm and others in ((), (2,), (2, None))
        is_scaling = operation in _SCALINGS and (not isinstance(others[0], Tensor) or others[0].numel() == 1)
        all_whole = all(isinstance(gradient.projection, Identity) for gradient in involved)
        if not (is_norm or is_scaling or all_whole or operation in _FORWARDED):
            raise RuntimeError(
                f"FLORA keeps the gradient of {involved[0].weight_name} as a sketch, which does not support {func}. "
                "It supports the 2-norm, scaling and zeroing. To read or edit the whole gradient, use "
                "`weight.register_hook`, or leave the weight out of `target_modules`. To use another optimizer, "
                "call `detach()` on Flora. Under DDP, create Flora before the wrapper, or give it the wrapper."
            )
        result = func(*inner_args, **inner_kwargs)
        return first if isinstance(first, cls) and result is first.sketch else result


def _has_shape(value: object, shape: torch.Size) -> bool:
    return isinstance(value, Tensor) and value.shape == shape
