"""The fused path of an output head, which can return lazy logits for the chunked loss."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from flora_hf.compat.tensors import make_wrapper, version
from flora_hf.layers.fused import weight_gradient_is_wanted
from flora_hf.layers.linear import FusedLinear, linear_backward, save_for_linear_backward
from flora_hf.lean.logits import LazyLogits
from flora_hf.lean.loss import Head, HeadGradient, dense_gradient
from flora_hf.lean.precision import product_dtype


class FusedHead(FusedLinear):
    defers_logits = False

    def eager(self, inputs: Tensor) -> Tensor:
        return self._deferred(inputs, super().eager, is_watched=False)

    def watched(self, inputs: Tensor) -> Tensor:
        return self._deferred(inputs, self.original, is_watched=True)

    def _deferred(self, inputs: Tensor, forward: Callable[[Tensor], Tensor], is_watched: bool) -> Tensor:
        if not (self.defers_logits and inputs.requires_grad and inputs.numel()):
            return forward(inputs)
        weight, device = self.sketch.weight, inputs.device.type
        autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        dtype = product_dtype(weight, device)

        def compute() -> Tensor:
            with torch.autocast(device, dtype, enabled=autocast):
                return forward(inputs)

        source = _Source(self, inputs, dtype, is_watched)
        return LazyLogits.create(source, compute)

    def sketched_gradient(self) -> HeadGradient:
        """Tells the chunked loss to add the head's gradient to its sketch."""
        return HeadGradient(
            project=lambda hidden, dtype: self.projector(hidden, self.sketch, dtype),
            total=lambda ctx: self.sketch.open() if weight_gradient_is_wanted(ctx, 1, self.sketch) else None,
        )


class _Source:
    """What one call's lazy logits come from. `is_watched` says that a hook on the weight needs its dense gradient."""

    def __init__(self, layer: FusedHead, hidden: Tensor, dtype: torch.dtype, is_watched: bool) -> None:
        weight, bias = layer.sketch.weight, getattr(layer.module, "bias", None)
        gradient = dense_gradient(weight) if is_watched else layer.sketched_gradient()
        self.layer, self.hidden, self.head = layer, hidden, Head(weight, bias, dtype, gradient)
        self.version, self.was_read = version(weight), False

    def placeholder(self) -> LazyLogits:
        return _Placeholder.apply(self.hidden, self.head.weight, self.head.bias, self)


class _Placeholder(torch.autograd.Function):
    """Ties lazy logits into the graph, for a custom autograd function that takes them as they are."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, source: _Source) -> Tensor:
        ctx.is_dense = source.head.gradient.is_returned
        if ctx.is_dense:
            ctx.save_for_backward(hidden, weight)
        else:
            save_for_linear_backward(ctx, hidden, weight, source.layer, source.head.dtype)
        return make_wrapper(
            LazyLogits, (*hidden.shape[:-1], len(weight)), dtype=source.head.dtype, device=hidden.device
        )

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.is_dense:
            return *linear_backward(ctx, deltas), None
        hidden, weight = ctx.saved_tensors
        deltas = deltas.reshape(-1, len(weight)).to(weight.dtype)
        weight_gradient = deltas.T @ hidden.reshape(len(deltas), -1).to(weight.dtype)
        bias_gradient = deltas.sum(0) if ctx.needs_input_grad[2] else None
        return (deltas @ weight).view(hidden.shape), weight_gradient, bias_gradient, None
