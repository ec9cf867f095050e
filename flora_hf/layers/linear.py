"""The fused path of `nn.Linear`: with inputs x and output gradients δ, C += δᵀ (x Aᵀ)."""

from typing import Any

import torch
from torch import Tensor, nn

from flora_hf.compat.recomputation import Pass, current_pass, in_backward
from flora_hf.layers.fused import FusedLayer, weight_gradient_is_wanted
from flora_hf.lean.precision import product_dtype
from flora_hf.optim.sketch import Sketch


class FusedLinear(FusedLayer):
    """Replaces the forward of an `nn.Linear`. It saves x Aᵀ for the backward pass, in place of the wider x.

    For another layer that is linear, a subclass sets `kind` and overrides `multiply`.
    """

    kind = nn.Linear

    def eager(self, inputs: Tensor) -> Tensor:
        weight, bias, running = self.module.weight, self.module.bias, current_pass()
        if running not in (Pass.SECOND, Pass.OTHER) or not in_backward():
            return _Linear.apply(inputs, weight, bias, self, True)
        # Activation checkpointing recomputes only up to the last saved tensor, so saving first may skip the product.
        return _Product.apply(_Linear.apply(inputs, weight, bias, self, False), (inputs, weight, bias), self)

    def traced(self, inputs: Tensor) -> Tensor:
        outputs = self.multiply(inputs, self.sketch.weight.detach(), self.module.bias)
        projected = self.sketch.projection.compress(inputs.detach().to(outputs.dtype))
        return _Traced.apply(outputs, projected, self.sink.to(outputs.device))

    @staticmethod
    def multiply(inputs: Tensor, weight: Tensor, bias: Any) -> Tensor:
        return nn.functional.linear(inputs, weight, bias)


def save_for_linear_backward(ctx: Any, inputs: Tensor, weight: Tensor, layer: FusedLinear, dtype: torch.dtype) -> None:
    """Save what `linear_backward` needs: the projected input x Aᵀ, and the weight."""
    ctx.sketch = layer.sketch
    if current_pass() is Pass.FIRST:  # a checkpoint's first pass keeps only shapes and dtypes
        projected = without_values(inputs, layer.sketch.projection.rank, dtype)
    else:
        projected = layer.projector(inputs, layer.sketch, dtype).to(dtype)
    ctx.save_for_backward(projected, weight)


def without_values(inputs: Tensor, width: int, dtype: torch.dtype) -> Tensor:
    """Return a tensor of `width` entries for each token of `inputs`, which takes no memory."""
    shape = (*inputs.shape[:-1], width)
    return inputs.new_empty_strided(shape, (0,) * len(shape), dtype=dtype)


def linear_backward(ctx: Any, output_gradients: Tensor) -> tuple[Tensor | None, None, Tensor | None]:
    """Add the weight's gradient to its sketch, and return autograd's gradients for (inputs, weight, bias)."""
    projected, weight = ctx.saved_tensors
    sketch: Sketch = ctx.sketch
    deltas = output_gradients.reshape(-1, output_gradients.shape[-1]).to(projected.dtype)  # (tokens, rows)
    if weight_gradient_is_wanted(ctx, 1, sketch):
        with torch.no_grad():
            sketch.add_product(deltas, projected.reshape(-1, projected.shape[-1]))
    input_gradients = None
    if ctx.needs_input_grad[0]:
        input_gradients = deltas @ sketch.spec.layout.matrix(weight.to(deltas.dtype))
        input_gradients = input_gradients.view(*output_gradients.shape[:-1], sketch.spec.width)
    return input_gradients, None, deltas.sum(0) if ctx.needs_input_grad[2] else None


class _Linear(torch.autograd.Function):
    """The fused linear layer. If `multiplies` is false, its output has no values until `_Product` computes them."""

    @staticmethod
    def forward(
        ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor | None, layer: FusedLinear, multiplies: bool
    ) -> Tensor:
        dtype = product_dtype(weight, inputs.device.type)
        save_for_linear_backward(ctx, inputs, weight, layer, dtype)
        if multiplies:
            return _multiply(layer, inputs, weight, bias)
        return without_values(inputs, len(layer.layout.matrix(weight)), dtype)

    @staticmethod
    def backward(ctx: Any, output_gradients: Tensor) -> tuple[Tensor | None, ...]:
        return *linear_backward(ctx, output_gradients), None, None


class _Product(torch.autograd.Function):
    """Computes the output of a `_Linear` that did not multiply, and passes the gradient back to it."""

    @staticmethod
    def forward(ctx: Any, outputs: Tensor, factors: tuple[Any, ...], layer: FusedLinear) -> Tensor:
        return _multiply(layer, *factors)

    @staticmethod
    def backward(ctx: Any, output_gradients: Tensor) -> tuple[Tensor, None, None]:
        return output_gradients, None, None


def _multiply(layer: FusedLinear, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    # Autocast would keep a second copy of every weight that requires a gradient.
    outputs = layer.multiply(inputs, weight.detach(), bias)
    return outputs.detach()  # autograd forbids in-place work on a view made in here


class _Traced(torch.autograd.Function):
    """The form of `_Linear` for `torch.compile`. It returns `outputs`, and makes δᵀ (x Aᵀ) `sink`'s gradient."""

    @staticmethod
    def forward(ctx: Any, outputs: Tensor, projected: Tensor, sink: Tensor) -> Tensor:
        ctx.save_for_backward(projected)
        return outputs.clone()

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor, None, Tensor]:
        (projected,) = ctx.saved_tensors
        return deltas, None, deltas.reshape(-1, deltas.shape[-1]).T @ projected.reshape(-1, projected.shape[-1])
