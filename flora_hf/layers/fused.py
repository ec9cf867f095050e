"""The base class of the fused layers, whose backward pass adds to a sketch without forming the dense gradient."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from flora_hf.compat.autograd import has_gradient_hooks, will_execute
from flora_hf.layers.projector import Projector
from flora_hf.lean.forward_override import ForwardOverride
from flora_hf.optim.layout import Layout, sum_dtype
from flora_hf.optim.sketch import Sketch


class FusedLayer(ForwardOverride):
    """Replaces the forward of one module, so that its weight's gradient goes straight into `sketch`.

    A subclass sets `kind`, and implements `eager` and `traced`. Calls that they do not suit go to the original forward.
    """

    layout: ClassVar[Layout] = Layout.PLAIN

    def __init__(self, module: nn.Module, sketch: Sketch, projector: Projector) -> None:
        super().__init__(module)
        self.sketch, self.projector = sketch, projector
        self._has_hooks = has_gradient_hooks(sketch.weight)  # read now, since `torch.compile` cannot trace this
        # A compiled backward pass cannot have side effects. There, the sketch is the gradient of this leaf.
        zero = torch.zeros((), dtype=sum_dtype(sketch.weight), device=sketch.weight.device)
        self.sink = zero.expand(sketch.spec.layout.matrix_shape(sketch.shape)).detach()
        self.sink.requires_grad_().register_post_accumulate_grad_hook(partial(_move_to_sketch, sketch))

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        weight = self.sketch.weight
        is_trained = self.active and torch.is_grad_enabled() and weight is self.module.weight and weight.requires_grad
        if not is_trained or len(args) != 1 or kwargs:
            return self.original(*args, **kwargs)
        if torch.compiler.is_compiling():
            return self.traced(args[0]) if self.sketch.compressed and not self._has_hooks else self.original(args[0])
        if args[0].is_nested:
            return self.original(args[0])
        return self.watched(args[0]) if has_gradient_hooks(weight) else self.eager(args[0])

    def watched(self, inputs: Tensor) -> Tensor:
        """Run the layer when its weight has a gradient hook, which must be given the dense gradient."""
        return self.original(inputs)

    def eager(self, inputs: Tensor) -> Tensor:
        """Run the layer so that its backward pass adds to the sketch."""
        raise NotImplementedError

    def traced(self, inputs: Tensor) -> Tensor:
        """Run the layer under `torch.compile`, so that the sketch becomes the gradient of `sink`."""
        raise NotImplementedError


def weight_gradient_is_wanted(ctx: Any, position: int, sketch: Sketch) -> bool:
    """Whether this backward pass is to accumulate the weight's gradient.

    It is not under `autograd.grad` or `backward(inputs=...)` for other tensors. `position` is the weight's index among
    the tensor inputs of the autograd function.
    """
    try:
        return will_execute(ctx.next_functions[position][0])
    except RuntimeError as error:
        raise RuntimeError(
            f"torch.autograd.grad asks for the dense gradient of {sketch.spec.name}, which FLORA never forms. "
            "Call `detach()` on the Flora optimizer first, and `attach()` afterwards."
        ) from error


def _move_to_sketch(sketch: Sketch, sink: Tensor) -> None:
    if sink.grad is not None:
        total = sketch.open()
        total.add_(sink.grad.to(total.device))
        sink.grad = None
