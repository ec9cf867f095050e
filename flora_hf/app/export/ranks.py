"""Choosing an adapter's rank by the loss on the held-out rows of each run."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from flora_hf.app.export.adapter import Adapter
from flora_hf.app.export.change import Change
from flora_hf.app.export.distillation import LONG, SHORT, distill
from flora_hf.app.export.factors import Factors, find_factors
from flora_hf.app.export.gain import Gain
from flora_hf.app.export.options import ExportOptions
from flora_hf.app.export.rows import Rows
from flora_hf.compat.allocator import is_out_of_memory
from flora_hf.messages import logger

WANTED_SHARE = 0.98  # of the gain
CLOSE_SHARE = 0.9  # from which a short fitting is enough
LOW_RANKS, HIGH_RANK = (1, 2, 4, 8, 16, 32), 128


class _Trial(NamedTuple):
    adapter: Adapter
    losses: list[float]  # of each run
    share: float  # the lowest of any run that gained, or 1 if none did


def write_adapter(
    change: Change, runs: Sequence[Rows], gains: Sequence[Gain], options: ExportOptions, folder: Path
) -> tuple[dict[str, Any], list[float]]:
    """Return the figures for the report, and the saved adapter's loss for each of `gains`."""
    trials, rank = _Trials(change, runs, gains, options), options.rank or LOW_RANKS[-1]
    factors, chooses = trials.factors(rank), options.rank is None and bool(trials.wanted)
    if chooses:
        rank = LOW_RANKS[bisect_left(LOW_RANKS[:-1], WANTED_SHARE, key=lambda own: trials.unfitted(factors, own).share)]
    elif options.rank is None:
        cause = "The model is no better than its base on the held-out rows" if gains else "No rows are held out"
        logger.warning(f"{cause}, so the rank cannot be chosen by them. It is {rank}; --rank sets it.")
    best = trials.fitted(factors, rank)
    if chooses and best.share < WANTED_SHARE:
        best = max(best, trials.fitted(trials.factors(HIGH_RANK), HIGH_RANK), key=lambda trial: trial.share)
    best.adapter.save(folder)
    adapter, losses, share = trials.measured(best.adapter)
    figures = {"rank": adapter.rank, "parts": adapter.parts, "has_experts": adapter.has_experts}
    return figures | ({"lowest_share": share} if trials.wanted else {}), losses


class _Trials:
    def __init__(self, change: Change, runs: Sequence[Rows], gains: Sequence[Gain], options: ExportOptions) -> None:
        self._change, self._runs, self._gains, self._options = change, runs, gains, options
        losses = [
            gain.after if change.blend == 1 else gain.rows.loss(runs[0].blank_model(), change.blended, "The blend")
            for gain in gains
        ]
        # The loss of the model that the adapter stands for, in each run that gained.
        self.wanted = {gain: loss for gain, loss in zip(gains, losses, strict=True) if loss < gain.before}

    def factors(self, rank: int) -> dict[str, Factors]:
        if factors := find_factors(self._change, self._runs, rank, self._options.with_embeddings_and_norms):
            return factors
        raise ValueError(f"The model's matrices are those of {self._change.base.name}. Name its base with --base.")

    def unfitted(self, factors: Mapping[str, Factors], rank: int) -> _Trial:
        return self._logged(self.measured(self._adapter(factors, rank)), "before fitting")

    def fitted(self, factors: Mapping[str, Factors], rank: int) -> _Trial:
        plain, adapter = self.unfitted(factors, rank), self._adapter(factors, rank)
        fitting = SHORT if self.wanted and plain.share >= CLOSE_SHARE else LONG
        if self._options.fit_steps is not None:
            fitting = fitting._replace(steps=self._options.fit_steps)
        if not fitting.steps:
            return plain
        try:
            distill(adapter.blockwise, adapter.factors, self._change, self._runs, fitting)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            advice = "" if self._runs[0].device.type == "cpu" else " Try --use_cpu."
            logger.warning(f"The adapter of rank {rank} is not fitted, for lack of memory.{advice}")
            return plain
        return self._logged(self.measured(adapter), "after fitting")

    def measured(self, adapter: Adapter) -> _Trial:
        title = f"The adapter of rank {adapter.rank}"
        losses = {gain: gain.rows.loss(adapter.blockwise, self._change.before, title) for gain in self._gains}
        shares = [(gain.before - losses[gain]) / (gain.before - loss) for gain, loss in self.wanted.items()]
        return _Trial(adapter, [*losses.values()], min(shares, default=1))

    def _adapter(self, factors: Mapping[str, Factors], rank: int) -> Adapter:
        blank = self._runs[0].blank_model()
        return Adapter(blank, self._change, factors, rank, self._options.with_embeddings_and_norms)

    def _logged(self, trial: _Trial, when: str) -> _Trial:
        if self.wanted:
            logger.info(f"Rank {trial.adapter.rank} keeps {trial.share:.1%} of the gain {when}.")
        return trial
