"""Runs a shallow copy of a model, and notes when each block's forward and backward pass start and end."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

from flora_hf.app.plan.skeleton import SkippedBlock, stacks_of
from flora_hf.compat.recomputation import in_backward
from flora_hf.compat.tensors import tree_leaves

Visit = tuple[nn.Module, bool]  # a block, and whether it is in the backward pass


class Visits:
    """`now` tells the time, in any unit. A subclass may also note where a block ran or was skipped."""

    def __init__(self, model: nn.Module, now: Callable[[], Any]) -> None:
        self._stacks, self._now = list(stacks_of(model)), now
        self.skipped = [block for stack in self._stacks for block in stack if isinstance(block, SkippedBlock)]
        self.starts: dict[Visit, Any] = {}
        self.ends: dict[Visit, Any] = {}

    def of_skipped(self, size_of: Callable[[nn.Module], Any]) -> Any:
        """The sum of `size_of` over the skipped blocks, as if they were there."""
        sizes = {like: size_of(like) for like in {block.like for block in self.skipped}}
        return sum(sizes[block.like] for block in self.skipped)

    def duration(self, block: nn.Module) -> Any:
        """Of the block's latest forward and backward pass."""
        visits = {(block, False), (block, True)} & self.starts.keys() & self.ends.keys()
        return sum(self.ends[visit] - self.starts[visit] for visit in visits)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """The model can only run inside."""
        with ExitStack() as hooks:
            for stack in self._stacks:
                for block, following in zip(stack, [*stack[1:], None], strict=True):
                    hooks.callback(block.register_forward_pre_hook(self._before, with_kwargs=True).remove)
                    hooks.callback(block.register_forward_hook(partial(self._after, following)).remove)
            yield

    def on_skipped(self, like: nn.Module, outputs: Any) -> None:
        """A forward pass has left out a block that is like this one."""

    def on_ran(self, block: nn.Module) -> None:
        """The block's forward pass has ended."""

    def _before(self, block: nn.Module, args: Any, kwargs: Any) -> None:
        if not in_backward() and not isinstance(block, SkippedBlock):
            self._mark(self.starts, (block, False))
            when_gradient_arrives((args, kwargs), partial(self._mark, self.ends, (block, True)))

    def _after(self, following: nn.Module | None, block: Any, _: Any, outputs: Any) -> None:
        if in_backward():
            return
        if isinstance(following, SkippedBlock):
            vars(following)["outputs"] = outputs
        if isinstance(block, SkippedBlock):
            vars(block)["outputs"] = None
            self.on_skipped(block.like, outputs)
        else:
            self._mark(self.ends, (block, False))
            self.on_ran(block)
            when_gradient_arrives(outputs, partial(self._mark, self.starts, (block, True)))

    def _mark(self, marks: dict[Visit, Any], visit: Visit) -> None:
        marks[visit] = self._now()


def when_gradient_arrives(values: Any, action: Callable[[], None]) -> None:
    """The first tensor among a block's inputs or outputs is the hidden states."""
    hidden = next((value for value in tree_leaves(values) if isinstance(value, Tensor)), None)
    if hidden is not None and hidden.requires_grad:
        hidden.register_hook(lambda _: action())
