"""Runs code at the start and at the end of the backward pass through a model's output."""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any

from torch import Tensor

from flora_hf.compat.autograd import after_backward
from flora_hf.compat.tensors import tree_leaves
from flora_hf.lean.logits import LazyLogits


def around_backward(output: Any, start: Callable[[], None], end: Callable[[], None]) -> None:
    """Call `start` when a backward pass first reaches a tensor of `output`, and `end` when that pass is over."""
    running = False

    def begin(_: Tensor) -> None:
        nonlocal running
        if not running:
            running = True
            start()
            # Queued from a queued callback, so that it runs after those that finish FSDP's own reductions.
            after_backward(lambda: after_backward(finish))

    def finish() -> None:
        nonlocal running
        running = False
        end()

    tensors = _tensors(output)
    if not tensors:
        raise RuntimeError(
            f"FLORA found no tensor in the model's output, a {type(output).__name__}, so it cannot tell when to sum "
            "gradients over the processes. Return tensors, or tuples, dicts or dataclasses of them."
        )
    for tensor in tensors:
        if tensor.grad_fn is not None:
            tensor.register_hook(begin)


def _tensors(output: Any) -> list[Tensor]:
    found = []
    for leaf in tree_leaves(output):
        if isinstance(leaf, Tensor):
            found.append(leaf.source.hidden if isinstance(leaf, LazyLogits) else leaf)
        elif is_dataclass(leaf):
            found += _tensors(vars(leaf))
    return found
