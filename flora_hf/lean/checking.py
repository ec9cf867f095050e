"""Checking a module against its own forward pass, on stand-ins, so that its weights may be anywhere or nowhere."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from flora_hf.compat.probing import unobserved
from flora_hf.compat.tensors import FakeTensor
from flora_hf.lean.forward_override import ForwardOverride

Result = TypeVar("Result")

FOREIGN = "another library's kernel"
# The sizes of a probe's rows. Small ones show an epsilon, and large ones a clamp.
_MAGNITUDES = (1e-6, 1e-4, 1e-2, 1.0, 4.0, 1e3)


class StaysStock(Exception):
    """Says why, as in "2 LlamaMLP (...)"."""


class LeanModule(ForwardOverride):
    """A lean forward. Its constructor raises `StaysStock` for a module that only resembles what it computes."""

    noun: ClassVar[str]  # for the start-up line

    def __init__(self, module: nn.Module, warned: set[str]) -> None:
        """`warned` holds the warnings that were given for this model."""
        super().__init__(module)
        self._warned = warned

    def warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            logging.getLogger("flora_hf").warning(text)

    @classmethod
    def resembles(cls, module: nn.Module) -> bool:
        """Whether `module` is of the sort that this class is for."""
        return cls.covers(module)

    def stands_back(self, inputs: Any) -> bool:
        if torch.compiler.is_compiling() or not self.active:
            return True
        return type(inputs) not in (Tensor, FakeTensor) or inputs.is_nested or not inputs.numel()


def library_of(module: nn.Module) -> str:
    """The package that defines its class's forward."""
    return str(getattr(type(module).forward, "__module__", "")).partition(".")[0]


def examined(module: nn.Module, examine: Callable[[nn.Module], Result | None], mismatch: str) -> Result:
    """What `examine` finds out about `module`. Raises `StaysStock` if that is nothing."""
    if not ForwardOverride.runs_forward_of(type(module), module) or library_of(module) == "liger_kernel":
        raise StaysStock(FOREIGN)
    try:
        with unobserved():
            result = examine(module)
    except StaysStock:
        raise
    except Exception as error:  # anyone's code, on stand-ins that it may not accept
        raise StaysStock(f"its forward could not be checked: {type(error).__name__}") from error
    if result is None:
        raise StaysStock(mismatch)
    return result


def probe(width: int) -> Tensor:
    """Random tokens of all sizes, as (2, 3, width)."""
    return (torch.randn(2, 3, width, dtype=torch.float32) * torch.tensor(_MAGNITUDES).float().view(2, 3, 1)).detach()


def behaviour(outputs: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The value of a function, and its gradients in a fixed direction."""
    if isinstance(outputs.grad_fn, BackwardCFunction):
        raise StaysStock(FOREIGN)
    direction = torch.arange(outputs.numel(), dtype=torch.float32).cos().view(outputs.shape)
    return [outputs.detach(), *torch.autograd.grad(outputs, inputs, direction, retain_graph=True)]


def agree(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    """Each row is judged at its own size."""
    return all(
        a.shape == b.shape and bool(((a - b).abs() <= 1e-5 * b.abs().amax(-1, keepdim=True)).all())
        for a, b in zip(first, second, strict=True)
    )


def differentiable_gradients(outputs: Tensor, inputs: Sequence[Any], deltas: Tensor) -> list[Tensor | None]:
    """For `create_graph=True`, which a backward pass that works in place cannot serve."""
    wanted = [part is not None and part.requires_grad for part in inputs]
    parts = [part for part, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
    found = iter(torch.autograd.grad(outputs, parts, deltas.to(outputs.dtype), create_graph=True))
    return [next(found) if is_wanted else None for is_wanted in wanted]
