"""What the fused layers share: choosing a path for each call, and deciding whether a backward pass counts."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from flora_hf.compat.autograd import has_gradient_hooks, will_execute
from flora_hf.layers.projector import Projector
from flora_hf.lean.forward_override import ForwardOverride
from flora_hf.optim.layout import Layout, sum_dtype
from flora_hf.optim.sketch import Sketch


class FusedLayer(ForwardOverride):
    """A forward whose backward adds to `sketch` without forming the weight's gradient."""

    layout: ClassVar[Layout] = Layout.PLAIN

    def __init__(self, module: nn.Module, sketch: Sketch, projector: Projector) -> None:
        super().__init__(module)
        self.sketch, self.projector = sketch, projector
        self.unwatched = not has_gradient_hooks(sketch.weight)  # read here, where the compiler does not look
        # A compiled backward pass cannot have side effects. There, the sketch is the gradient of this leaf.
        zero = torch.zeros((), dtype=sum_dtype(sketch.weight), device=sketch.weight.device)
        self.sink = zero.expand(sketch.matrix_shape).detach()
        self.sink.requires_grad_().register_post_accumulate_grad_hook(_drain_into(sketch))

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        weight = self.module.weight
        if not (
            self.active
            and torch.is_grad_enabled()
            and weight is self.sketch.weight
            and weight.requires_grad
            and len(args) == 1
            and not kwargs
        ):
            return self.original(*args, **kwargs)
        if torch.compiler.is_compiling():
            return self.traced(args[0]) if self.sketch.compressed and self.unwatched else self.original(args[0])
        if args[0].is_nested:
            return self.original(args[0])
        return self.watched(args[0]) if has_gradient_hooks(weight) else self.eager(args[0])

    def watched(self, inputs: Tensor) -> Tensor:
        """A hook on the weight expects the whole gradient, which the fallback gives it."""
        return self.original(inputs)

    def eager(self, inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def traced(self, inputs: Tensor) -> Tensor:
        raise NotImplementedError


def weight_gradient_is_wanted(ctx: Any, position: int, sketch: Sketch) -> bool:
    """False under `autograd.grad` or `backward(inputs=...)` for other tensors, which must leave the sketch alone.

    `position` counts the function's tensor inputs.
    """
    try:
        return will_execute(ctx.next_functions[position][0])
    except RuntimeError as error:
        raise RuntimeError(
            f"torch.autograd.grad asks for the whole gradient of {sketch.spec.name}, which FLORA never forms. "
            "Call `detach()` on the Flora optimizer first, and `attach()` afterwards."
        ) from error


def _drain_into(sketch: Sketch) -> Callable[[Tensor], None]:
    def drain(sink: Tensor) -> None:
        if sink.grad is not None:
            total = sketch.open()
            total.add_(sink.grad.to(total.device))
            sink.grad = None

    return drain
