"""The sketches of held weights."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import cast

import torch
from torch import Tensor, nn

from flora_hf.config import FloraConfig
from flora_hf.optim.change import Change
from flora_hf.optim.holding import Parts
from flora_hf.optim.layout import Layout, sum_dtype
from flora_hf.optim.rows import RowGradient, UsedRows
from flora_hf.optim.shard import Shard
from flora_hf.optim.sketch import Estimate, Sketch, Spec, State
from flora_hf.placement.held.homes import ByRows, InBlock, OnDevice, Step
from flora_hf.placement.held.weight import HeldWeight, pointed_to


class HeldSketch(Sketch):
    """A step goes into the weight's pending change."""

    weight: HeldWeight  # type: ignore[assignment]
    keeps_gradient = False  # an offloaded weight's step waits, so `zero_grad` must not reach what it reads

    def update_weight(self, change: Callable[..., Change]) -> None:
        pointed_to.clear()
        self._update(Step(lambda parts: self._apply(change, parts), self.projection, self.spec.name))
        torch.autograd.graph.increment_version(self.weight)

    def estimate(self, state: State) -> AbstractContextManager[Estimate]:  # type: ignore[override]
        if isinstance(home := self.weight.home, InBlock):
            home.fetcher.catch_up(home.addresses[0])  # a waiting step may read the state, which changes next
        return super().estimate(state)

    def _update(self, step: Step) -> None:
        self.weight.home.update(step)

    def _apply(self, change: Callable[..., Change], parts: Parts) -> Change:
        if parts.pending is None:
            return change(self.spec.layout.matrix(parts.values))
        like = torch.empty_like(parts.values, dtype=self.weight.dtype, device="meta")
        home = OnDevice(self.weight.home.format._replace(layout=Layout.PLAIN), like, self.weight.device, parts.by_row)
        home.signs = parts.signs
        return change(HeldWeight(home), parts.pending)


class TableSketch(HeldSketch):
    """The sketch of a table that is read by rows has only the rows that this step used, and they are updated as a
    matrix of their own. Most rows occur too seldom for a running mean to tell anything, so it keeps no state.
    """

    _ids: Tensor | None = None

    def __init__(self, weight: nn.Parameter, spec: Spec) -> None:
        super().__init__(weight, spec)
        self._kept_rows = 0

    @property
    def nbytes(self) -> int:
        return cast(int, self._kept_rows) * self.projection.rank * sum_dtype(self.weight).itemsize

    def open_rows(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        if self.weight.grad is None:
            rows = UsedRows.zeros(self.weight, self.projection.rank)
            self.weight.grad = RowGradient(self.weight, rows, self.spec.name, self.projection)
        return super().open_rows(ids)

    @contextmanager
    def estimate(self, state: State) -> Iterator[Estimate]:
        gradient = self.weight.grad
        values, self._ids = (
            (gradient.sketch, gradient.rows.slots) if isinstance(gradient, RowGradient) else (self.open(), None)
        )
        self._kept_rows, self.shard = len(values), Shard(torch.Size((len(values), self.spec.width)))
        state.clear()
        yield Estimate(values, self.projection)
        state.clear()

    def _update(self, step: Step) -> None:
        cast(ByRows, self.weight.home).update(step, self._ids)
        self._ids = None


def held_sketch(weight: HeldWeight, spec: Spec, config: FloraConfig) -> Sketch:
    own = weight.home.format
    if not config.holds or (own.rank and own != (config.weight_bits, spec.rank, spec.layout)):
        raise ValueError(
            f"An earlier optimizer stored {spec.name} with weight_bits={own.bits} and rank={own.rank}, which differs "
            "from these options. Use the same ones, or save the model with `save_pretrained` and load it again."
        )
    return (TableSketch if isinstance(weight.home, ByRows) else HeldSketch)(cast(nn.Parameter, weight), spec)
