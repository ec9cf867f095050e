"""Extends the trace of a shallow copy to the model's depth, by repeating a block's costs where its like was skipped."""

from collections import defaultdict
from typing import Any

from torch import nn

from flora_hf.app.plan.allocations import Allocations
from flora_hf.app.plan.visits import Visit, Visits, when_gradient_arrives


class Depth(Visits):
    """Notes where in the history of `allocations` each block lies, in one forward and one backward pass."""

    def __init__(self, model: nn.Module, allocations: Allocations) -> None:
        super().__init__(model, lambda: len(allocations.history))
        self._allocations = allocations
        self._sent_to_host: dict[nn.Module, int] = {}
        self._repeats: dict[int, list[Visit]] = defaultdict(list)  # before the operation with this index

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
                rise = max((level.after for level in history[first:last]), default=0) - history[first].before
                peak = max(peak, history[index].before + extra + rise)
                extra += history[last].before - history[first].before
            peak = max(peak, history[index].after + extra)
        return peak

    def on_skipped(self, like: nn.Module, outputs: Any) -> None:
        self._repeats[self._now()].append((like, False))
        when_gradient_arrives(outputs, lambda: self._repeats[self._now()].insert(0, (like, True)))

    def on_ran(self, block: nn.Module) -> None:
        # All since the block before, because some versions of torch save a checkpoint's inputs ahead of its hooks.
        self._sent_to_host[block] = self._allocations.sent_to_host - sum(self._sent_to_host.values())
