"""The fused path of an output head, which can put off its logits."""

from typing import Any

import torch
from torch import Tensor

from flora_hf.compat.tensors import make_wrapper, version
from flora_hf.layers.fused import weight_gradient_is_wanted
from flora_hf.layers.linear import FusedLinear, linear_backward, save_for_linear_backward
from flora_hf.lean.logits import LazyLogits
from flora_hf.lean.loss import HeadGradient


class FusedHead(FusedLinear):
    defers_logits = False

    def eager(self, inputs: Tensor) -> Tensor:
        weight, device = self.sketch.weight, inputs.device.type
        autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        dtype = torch.get_autocast_dtype(device) if autocast and weight.dtype != torch.float64 else weight.dtype
        # In fp16, small probabilities would vanish before the loss scale could reach them.
        if not (self.defers_logits and inputs.requires_grad and inputs.numel()) or dtype == torch.float16:
            return super().eager(inputs)

        def compute() -> Tensor:
            with torch.autocast(device, dtype, enabled=autocast):
                return FusedLinear.eager(self, inputs)

        return LazyLogits.create(_Source(self, inputs, dtype), compute, (*inputs.shape[:-1], len(weight)), dtype)

    def project(self, hidden: Tensor, dtype: torch.dtype) -> Tensor:
        return self.projector(hidden, self.sketch, dtype)

    def total(self, ctx: Any) -> Tensor | None:
        return self.sketch.open() if weight_gradient_is_wanted(ctx, 1, self.sketch) else None


class _Source:
    def __init__(self, head: FusedHead, hidden: Tensor, dtype: torch.dtype) -> None:
        self.head, self.hidden, self.dtype = head, hidden, dtype
        self.weight, self.bias = head.sketch.weight, head.module.bias
        self.gradient = HeadGradient(head.project, head.total)
        self.version = version(self.weight)
        self.was_read = False

    def placeholder(self, shape: Any, dtype: torch.dtype) -> LazyLogits:
        return _Placeholder.apply(self.hidden, self.weight, self.bias, self, shape, dtype)


class _Placeholder(torch.autograd.Function):
    """Ties lazy logits into the graph, for a custom autograd function that takes them as they are."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, source: _Source, shape: Any, dtype: torch.dtype
    ) -> Tensor:
        save_for_linear_backward(ctx, hidden, weight, source.head, source.dtype)
        ctx.shape = (*hidden.shape[:-1], -1)
        return make_wrapper(LazyLogits, shape, dtype=dtype, device=hidden.device)

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor | None, ...]:
        return *linear_backward(ctx, deltas.reshape(ctx.shape)), None, None, None
