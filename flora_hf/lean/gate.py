"""The product activation(gate) · up of a gated MLP. The activation is cheap to recompute, so it is not saved."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import gelu, relu, silu

from flora_hf.lean.checking import differentiable_gradients
from flora_hf.optim.fusion import fused, is_worth_fusing

aten = torch.ops.aten


class Activation(NamedTuple):
    """An activation function, with torch's kernel for its derivative."""

    forward: Callable[[Tensor], Tensor]
    backward: Callable[..., Tensor]  # (δ, input), and optionally grad_input=where to write


def _gelu(how: str) -> Activation:
    return Activation(partial(gelu, approximate=how), partial(aten.gelu_backward, approximate=how))


ACTIVATIONS = (
    Activation(silu, aten.silu_backward),
    _gelu("tanh"),
    _gelu("none"),
    Activation(relu, partial(aten.threshold_backward, threshold=0)),
)


def gated(gate: Tensor, up: Tensor, activation: Activation) -> Tensor:
    if gate.dtype != up.dtype:
        return _product(gate, up, activation)
    return _Gated.apply(gate, up, activation)


class _Gated(torch.autograd.Function):
    """Computes activation(gate) · up, and saves only `gate` and `up`."""

    @staticmethod
    def forward(ctx: Any, gate: Tensor, up: Tensor, activation: Activation) -> Tensor:
        ctx.activation = activation
        ctx.save_for_backward(gate, up)
        if is_worth_fusing(gate) and (product := fused(_product, _by_token(gate, up), activation)) is not None:
            return product.view(gate.shape).detach()  # autograd forbids in-place work on a view made in here
        return activation.forward(gate).mul_(up)

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor | None, ...]:
        (gate, up), activation = ctx.saved_tensors, ctx.activation
        if torch.is_grad_enabled():
            return *differentiable_gradients(_product(gate, up, activation), (gate, up), deltas), None
        if is_worth_fusing(gate) and (both := fused(_gradients, _by_token(deltas, gate, up), activation)):
            return both[0].view(gate.shape), both[1].view(up.shape), None
        gate_gradients = deltas * up
        activation.backward(gate_gradients, gate, grad_input=gate_gradients)
        return gate_gradients, activation.forward(gate).mul_(deltas), None


def _by_token(*tensors: Tensor) -> list[Tensor]:
    return [tensor.flatten(0, -2) for tensor in tensors]


def _product(gate: Tensor, up: Tensor, activation: Activation) -> Tensor:
    return activation.forward(gate) * up


def _gradients(deltas: Tensor, gate: Tensor, up: Tensor, activation: Activation) -> tuple[Tensor, Tensor]:
    return activation.backward(deltas * up, gate), activation.forward(gate) * deltas
