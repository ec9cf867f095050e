"""Choosing an adapter's rank, and whether it holds the embeddings and the norms, by the loss on held-out rows."""

from bisect import bisect_left
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from flora_hf.app.export.adapter import EMBEDDINGS, NORMS, Adapter
from flora_hf.app.export.change import Change
from flora_hf.app.export.factors import Factors, find_factors
from flora_hf.app.export.rows import Rows
from flora_hf.messages import logger

WANTED_SHARE = 0.98  # of the gain
SPARED_SHARE = 0.005  # of the gain is the most that leaving a part out may cost
RANKS = (1, 2, 4, 8, 16, 32, 64), (128, 256)  # finding the factors of the higher ones takes longer
UNMEASURED_RANK = 32


class Gain(NamedTuple):
    """The held-out losses of the base, and of the model that the adapter stands for."""

    before: float
    after: float

    def share_at(self, loss: float) -> float:
        return (self.before - loss) / (self.before - self.after)


def write_adapter(change: Change, rows: Rows, rank: int | None, gain: Gain | None, folder: Path) -> dict[str, Any]:
    """Return the figures for the report. `gain` is None if there are no held-out rows."""
    trials, parts, costs = _Trials(change, rows), {EMBEDDINGS, NORMS}, {}
    has_gain = gain is not None and gain.after < gain.before
    if rank is None and gain and has_gain:
        rank = _lowest_rank(trials, gain, parts)
    else:
        if rank is None:
            cause = "The model is no better than its base on the held-out rows" if gain else "No rows are held out"
            logger.warning(f"{cause}, so the rank cannot be chosen by them. It is {UNMEASURED_RANK}; --rank sets it.")
        trials.find_factors(rank := rank or UNMEASURED_RANK)
    for part in trials.adapter(rank, parts).parts if gain and has_gain else ():
        with_it, without = (gain.share_at(trials.loss(rank, tried)) for tried in (parts, parts - {part}))  # type: ignore[union-attr]
        costs[part] = with_it - without
        if costs[part] <= SPARED_SHARE and not without < WANTED_SHARE <= with_it:
            parts = parts - {part}
    (adapter := trials.adapter(rank, parts)).save(folder)
    figures = {"rank": rank, "parts": adapter.parts, "cost_of_leaving_out": costs}
    return figures | ({"exported_loss": trials.loss(rank, parts)} if gain else {})


def _lowest_rank(trials: "_Trials", gain: Gain, parts: Collection[str]) -> int:
    def is_enough(rank: int) -> bool:
        share = gain.share_at(trials.loss(rank, parts))
        logger.info(f"Rank {rank} keeps {share:.1%} of the gain.")
        return share >= WANTED_SHARE

    for ranks in RANKS:
        trials.find_factors(ranks[-1])
        if (index := bisect_left(ranks, True, key=is_enough)) < len(ranks):
            return ranks[index]
    logger.warning(f"No rank up to {ranks[-1]} keeps {WANTED_SHARE:.0%}. Try a higher --rank, or --to model.")
    return ranks[-1]


class _Trials:
    def __init__(self, change: Change, rows: Rows) -> None:
        self._change, self._rows = change, rows
        self._factors: dict[str, Factors] = {}
        self._losses: dict[tuple[int, frozenset[str]], float] = {}

    def find_factors(self, rank: int) -> None:
        self._factors, self._losses = {}, {}
        self._factors = find_factors(self._change, self._rows, rank)
        if not self._factors:
            raise ValueError(f"The model's matrices are those of {self._change.base.name}. Name its base with --base.")

    def adapter(self, rank: int, parts: Collection[str]) -> Adapter:
        return Adapter(self._rows.blank_model(), self._change, self._factors, rank, parts)

    def loss(self, rank: int, parts: Collection[str]) -> float:
        if (key := (rank, frozenset(parts))) not in self._losses:
            model = self.adapter(rank, parts).blockwise
            self._losses[key] = self._rows.loss(model, self._change.before, f"The adapter of rank {rank}")
        return self._losses[key]
