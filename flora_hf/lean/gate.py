"""The product activation(gate) · up of a gated MLP. The activation is cheap to recompute, so it is not saved."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import gelu, relu, silu

from flora_hf.lean.checking import differentiable_gradients

aten = torch.ops.aten


class Activation(NamedTuple):
    """An activation function, with torch's kernel for its derivative."""

    forward: Callable[[Tensor], Tensor]
    backward: Callable[..., Tensor]  # (δ, input, grad_input=where to write)


def _gelu(how: str) -> Activation:
    return Activation(partial(gelu, approximate=how), partial(aten.gelu_backward.grad_input, approximate=how))


ACTIVATIONS = (
    Activation(silu, aten.silu_backward.grad_input),
    _gelu("tanh"),
    _gelu("none"),
    Activation(relu, partial(aten.threshold_backward.grad_input, threshold=0)),
)


def gated(gate: Tensor, up: Tensor, activation: Activation) -> Tensor:
    if gate.dtype != up.dtype:
        return activation.forward(gate) * up
    return _Gated.apply(gate, up, activation)


class _Gated(torch.autograd.Function):
    """Computes activation(gate) · up, and saves only `gate` and `up`."""

    @staticmethod
    def forward(ctx: Any, gate: Tensor, up: Tensor, activation: Activation) -> Tensor:
        ctx.activation = activation
        ctx.save_for_backward(gate, up)
        return activation.forward(gate).mul_(up)

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor | None, ...]:
        (gate, up), activation = ctx.saved_tensors, ctx.activation
        if torch.is_grad_enabled():
            return *differentiable_gradients(activation.forward(gate) * up, (gate, up), deltas), None
        gate_gradients = deltas * up
        activation.backward(gate_gradients, gate, grad_input=gate_gradients)
        return gate_gradients, activation.forward(gate).mul_(deltas), None
