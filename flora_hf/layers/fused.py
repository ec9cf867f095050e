"""What the fused layers share: taking over a module's forward, and deciding whether a backward pass counts."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from flora_hf.optim.layout import Layout, sum_dtype
from flora_hf.optim.sketch import Sketch


class Takeover:
    """Stands in for the `forward` of one module, whose class stays as it is."""

    kind: ClassVar[type[nn.Module]]

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.active = True
        self._slot = _forward_slot(module)
        self._was_bound = self._slot in vars(module)
        self.original: Callable[..., Tensor] = getattr(module, self._slot)
        self.__signature__ = inspect.signature(self.original)  # transformers looks at what a forward accepts
        setattr(module, self._slot, self)

    @classmethod
    def covers(cls, module: nn.Module) -> bool:
        """Whether `module` is known to compute exactly what `kind` does."""
        return cls.runs_forward_of(cls.kind, module)

    @staticmethod
    def runs_forward_of(kind: type[nn.Module], module: nn.Module) -> bool:
        forward = getattr(module, _forward_slot(module))
        return getattr(forward, "__func__", None) is kind.forward and forward.__self__ is module

    def remove(self) -> None:
        self.active = False  # in case someone has wrapped us since
        if vars(self.module).get(self._slot) is not self:
            return
        if self._was_bound:
            setattr(self.module, self._slot, self.original)
        else:
            delattr(self.module, self._slot)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the model, such as a moving average or a reference policy, must be plain.
        return getattr, (self.module, "forward")


class FusedLayer(Takeover):
    """A forward whose backward adds to `sketch` without forming the weight's gradient."""

    layout: ClassVar[Layout] = Layout.PLAIN

    def __init__(self, module: nn.Module, sketch: Sketch) -> None:
        super().__init__(module)
        self.sketch = sketch
        self.unwatched = not sketch.weight._backward_hooks  # read here, where the compiler does not look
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
        # A hook on the weight expects the whole gradient, which the fallback gives it.
        return self.original(args[0]) if weight._backward_hooks or args[0].is_nested else self.eager(args[0])

    def eager(self, inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def traced(self, inputs: Tensor) -> Tensor:
        raise NotImplementedError


def weight_gradient_is_wanted(ctx: Any, position: int, sketch: Sketch) -> bool:
    """False under `autograd.grad` or `backward(inputs=...)` for other tensors, which must leave the sketch alone.

    `position` counts the function's tensor inputs.
    """
    try:
        return torch._C._will_engine_execute_node(ctx.next_functions[position][0])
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


def _forward_slot(module: nn.Module) -> str:
    # With a device map, accelerate owns `forward` and calls the module's own from `_old_forward`.
    return "_old_forward" if hasattr(module, "_hf_hook") and hasattr(module, "_old_forward") else "forward"
