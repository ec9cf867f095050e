"""The base class of the lean modules, and the check that a module computes what its lean form does.

The check runs a copy of the module on random inputs and weights, so the real weights may be sharded, offloaded or on
the meta device.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from flora_hf.compat.probing import unobserved
from flora_hf.compat.tensors import FakeTensor
from flora_hf.lean.forward_override import ForwardOverride
from flora_hf.messages import logger

Result = TypeVar("Result")

FOREIGN = "another library's kernel"
# The scales of the random tokens. Small ones reveal an epsilon, and large ones a clamp.
_MAGNITUDES = (1e-6, 1e-4, 1e-2, 1.0, 4.0, 1e3)


class UnsupportedModule(Exception):
    """The module keeps its original forward. The message is the reason that the start-up line gives."""


class LeanModule(ForwardOverride):
    """A replacement for a module's forward that computes the same in less memory.

    The constructor raises `UnsupportedModule` if the module looks suitable but computes something else.
    """

    noun: ClassVar[str]  # what the start-up line calls this kind of module
    may_tile = True  # the option `tiles`

    def __init__(self, module: nn.Module, warned: set[str]) -> None:
        """`warned` holds the warnings that were already given for this model."""
        super().__init__(module)
        self._warned = warned

    def warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            logger.warning(text)

    @classmethod
    def resembles(cls, module: nn.Module) -> bool:
        """Whether `module` looks like the kind that this class replaces. The constructor then checks it."""
        return cls.covers(module)

    def can_recompute(self) -> bool:
        """`functional_call` swaps its weights in for the forward pass only, so the backward pass would find others."""
        return all(isinstance(weight, nn.Parameter) for weight in self.module.parameters())

    def must_use_original(self, inputs: Any) -> bool:
        """Whether this call is compiled or transformed, or its input is anything but a plain tensor with entries."""
        if torch.compiler.is_compiling() or not self.active:
            return True
        return type(inputs) not in (Tensor, FakeTensor) or inputs.is_nested or not inputs.numel()


def library_of(module: nn.Module) -> str:
    """Return the package that defines the forward of the module's class."""
    return str(getattr(type(module).forward, "__module__", "")).partition(".")[0]


def examined(module: nn.Module, examine: Callable[[nn.Module], Result | None], mismatch: str) -> Result:
    """Return `examine(module)`. Raise `UnsupportedModule` if that fails, or with `mismatch` if it returns None."""
    if not ForwardOverride.runs_forward_of(type(module), module) or library_of(module) == "liger_kernel":
        raise UnsupportedModule(FOREIGN)
    try:
        with unobserved():
            result = examine(module)
    except UnsupportedModule:
        raise
    except Exception as error:  # the forward is arbitrary code, and may reject the random inputs
        raise UnsupportedModule(f"its forward could not be checked: {type(error).__name__}") from error
    if result is None:
        raise UnsupportedModule(mismatch)
    return result


def probe(width: int) -> Tensor:
    """Return random tokens of very different scales, as (2, 3, width)."""
    return (torch.randn(2, 3, width, dtype=torch.float32) * torch.tensor(_MAGNITUDES).float().view(2, 3, 1)).detach()


def behaviour(outputs: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return a function's output, and the gradients of its inputs for a fixed gradient of the output."""
    if isinstance(outputs.grad_fn, BackwardCFunction):
        raise UnsupportedModule(FOREIGN)
    direction = torch.arange(outputs.numel(), dtype=torch.float32).cos().view(outputs.shape)
    return [outputs.detach(), *torch.autograd.grad(outputs, inputs, direction, retain_graph=True)]


def agree(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    """Whether the tensors are pairwise close, with a tolerance that is relative to each row's largest entry."""
    return all(
        a.shape == b.shape and bool(((a - b).abs() <= 1e-5 * b.abs().amax(-1, keepdim=True)).all())
        for a, b in zip(first, second, strict=True)
    )


def differentiable_gradients(outputs: Tensor, inputs: Sequence[Any], deltas: Tensor) -> list[Tensor | None]:
    """Return the inputs' gradients for `create_graph=True`, which an in-place backward pass cannot provide."""
    wanted = [part is not None and part.requires_grad for part in inputs]
    parts = [part for part, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
    found = iter(torch.autograd.grad(outputs, parts, deltas.to(outputs.dtype), create_graph=True))
    return [next(found) if is_wanted else None for is_wanted in wanted]
