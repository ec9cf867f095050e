"""Which pass of an activation checkpoint is running."""

from enum import Enum, auto
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils import _python_dispatch, checkpoint

from flora_hf.compat.probing import unobserved

_SELECTIVE = (checkpoint._CachingTorchDispatchMode, checkpoint._CachedTorchDispatchMode)


class Pass(Enum):
    PLAIN = auto()  # outside any checkpoint: autograd keeps the tensors that are saved for the backward pass
    FIRST = auto()  # a checkpoint's forward pass: saved tensors are dropped
    SECOND = auto()  # its recomputation, which stops at the last tensor that the first pass saved
    SELECTIVE = auto()  # either pass of a selective checkpoint, which matches their operations by their order
    OTHER = auto()  # someone else's hooks decide what becomes of saved tensors


def current_pass() -> Pass:
    if (hook := _unpack_hook()) is None:
        return Pass.PLAIN
    if any(isinstance(mode, _SELECTIVE) for mode in _python_dispatch._get_current_dispatch_mode_stack()):
        return Pass.SELECTIVE
    return checkpoint_hooks().get(hook, Pass.OTHER)


@cache
def checkpoint_hooks() -> dict[Any, Pass]:
    """Run a tiny real checkpoint, to learn which hook for saved tensors is in force in each of its passes.

    The result is empty if the passes cannot be told apart, or if the values that the first pass saves are used.
    """
    seen: list[Any] = []

    def function(inputs: Tensor) -> Tensor:
        seen.append(_unpack_hook())
        return inputs * torch.tensor(torch.nan if len(seen) == 1 else 2.0).expand(inputs.shape)

    try:
        with unobserved():
            inputs = torch.ones(2, requires_grad=True)
            (gradient,) = torch.autograd.grad(
                checkpoint.checkpoint(function, inputs, use_reentrant=False).sum(), inputs
            )
            is_as_expected = len(seen) == len({*seen} - {None}) == 2 and bool((gradient == 2).all())
    except Exception:  # a later torch may refuse passes that differ
        return {}
    return {seen[0]: Pass.FIRST, seen[1]: Pass.SECOND} if is_as_expected else {}


def _unpack_hook() -> Any:
    """Each checkpoint makes hooks of its own, so a hook is known by its code."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)
    return None if hooks is None else getattr(hooks[1], "__code__", type(hooks[1]))


def in_checkpoint() -> bool:
    """True in both passes of a checkpoint."""
    return current_pass() in (Pass.FIRST, Pass.SECOND)


def in_backward() -> bool:
    return torch._C._current_graph_task_id() != -1
