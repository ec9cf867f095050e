"""Extends the trace of a shallow copy to the model's depth, by repeating a block's costs where its like was skipped."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

from flora_hf.app.plan.allocations import Allocations
from flora_hf.app.plan.skeleton import SkippedBlock
from flora_hf.compat.recomputation import in_backward
from flora_hf.compat.tensors import tree_leaves
from flora_hf.lean.blocks import stacks_of

Visit = tuple[nn.Module, bool]  # a block, and whether it is in the backward pass


class Depth:
    """Notes where in the history of `allocations` each block lies, in one forward and one backward pass."""

    def __init__(self, model: nn.Module, allocations: Allocations) -> None:
        self._stacks, self._allocations = list(stacks_of(model)), allocations
        self._skipped = [block for stack in self._stacks for block in stack if isinstance(block, SkippedBlock)]
        self.starts, self.ends = dict[Visit, int](), dict[Visit, int]()
        self._sent_to_host: dict[nn.Module, int] = {}
        self._repeats: dict[int, list[Visit]] = defaultdict(list)  # before the operation with this index

    def of_skipped(self, size_of: Callable[[nn.Module], Any]) -> Any:
        """The sum of `size_of` over the skipped blocks, as if they were there."""
        sizes = {like: size_of(like) for like in {block.like for block in self._skipped}}
        return sum(sizes[block.like] for block in self._skipped)

    def sent_to_host(self) -> int:
        return self._allocations.sent_to_host + self.of_skipped(lambda like: self._sent_to_host.get(like, 0))

    def alive(self) -> int:
        """The bytes alive after the forward pass, had the skipped blocks run too."""
        history = self._allocations.history

        def kept(like: nn.Module) -> int:
            if (visit := (like, False)) not in self.ends:
                return 0
            return history[self.ends[visit]].before - history[self.starts[visit]].before

        return self._allocations.live + self.of_skipped(kept)

    def peak(self, end: int) -> int:
        """The most bytes alive in the first `end` operations, had the skipped blocks run too."""
        history, peak, extra = self._allocations.history, 0, 0
        for index in range(end):
            for visit in self._repeats.get(index, ()):
                if (first := self.starts.get(visit)) is None:
                    continue
                last = self.ends.get(visit, first)
                rise = max((live.after for live in history[first:last]), default=0) - history[first].before
                peak = max(peak, history[index].before + extra + rise)
                extra += history[last].before - history[first].before
            peak = max(peak, history[index].after + extra)
        return peak

    @contextmanager
    def watching(self) -> Iterator[None]:
        """The model can only run inside."""
        with ExitStack() as hooks:
            for stack in self._stacks:
                for block, following in zip(stack, [*stack[1:], None], strict=True):
                    hooks.callback(block.register_forward_pre_hook(self._before, with_kwargs=True).remove)
                    hooks.callback(block.register_forward_hook(partial(self._after, following)).remove)
            yield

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
            self._repeats[self._now()].append((block.like, False))
            when_gradient_arrives(outputs, lambda: self._repeats[self._now()].insert(0, (block.like, True)))
        else:
            self._mark(self.ends, (block, False))
            # All since the block before, because some versions of torch save a checkpoint's inputs ahead of its hooks.
            self._sent_to_host[block] = self._allocations.sent_to_host - sum(self._sent_to_host.values())
            when_gradient_arrives(outputs, partial(self._mark, self.starts, (block, True)))

    def _mark(self, marks: dict[Visit, int], visit: Visit) -> None:
        marks[visit] = self._now()

    def _now(self) -> int:
        return len(self._allocations.history)


def when_gradient_arrives(values: Any, action: Callable[[], None]) -> None:
    """The first tensor among a block's inputs or outputs is the hidden states."""
    hidden = next((value for value in tree_leaves(values) if isinstance(value, Tensor)), None)
    if hidden is not None and hidden.requires_grad:
        hidden.register_hook(lambda _: action())
