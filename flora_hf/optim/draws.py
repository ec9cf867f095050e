"""Decides which projection each weight uses in each optimizer step.

A projection is never stored. It is drawn from a text key, so the keys below are part of the checkpoint format.
"""

import torch

from flora_hf.config import FloraConfig
from flora_hf.optim.projections import Fold, Projection, draw
from flora_hf.optim.rule import traits
from flora_hf.optim.sketch import Spec


class Draws:
    """The projections of one optimizer step. Each is drawn on first use, and shared by the weights with its key."""

    def __init__(
        self, config: FloraConfig, rule: str, seed: int, step: int, previous: "Draws | None" = None, hold: int = 1
    ) -> None:
        self.kind, self.seed, self.step = config.projection, seed, step
        self._number = step // hold  # of the sketches' projections so far
        self._in_cycles = self.kind == "fold" and traits(rule).folds_in_cycles
        self.period = step // config.kappa  # the momentum's projection changes once in a period of κ steps
        self._drawn: dict[tuple[object, ...], Projection] = {}
        self._previous = previous._drawn if previous else {}  # so that the momentum's are not drawn in every step

    def for_sketch(self, spec: Spec, device: torch.device) -> Projection:
        """Return the projection that compresses this step's gradient."""
        # At equal ranks the sketch is the G Aᵀ that Algorithm 2 asks for. Projecting twice would only add noise.
        if spec.shares_projection:
            return self.for_momentum(spec, device, self.period)
        if self._in_cycles and spec.rank is not None:
            cycle, position = divmod(self._number, Fold.cycle_length(spec.width, spec.rank))
            return self._get(spec, spec.rank, f"cycle/{cycle}", device, position)
        return self._get(spec, spec.rank, f"window/{self._number}", device)

    def for_momentum(self, spec: Spec, device: torch.device, period: int) -> Projection:
        """Return the projection of the momentum in `period`."""
        return self._get(spec, spec.momentum_rank, f"momentum/{period}", device)

    def rounding_key(self, spec: Spec) -> str:
        """Return the random key for this step's stochastic rounding of one weight."""
        return f"{self.seed}/{spec.name}/rounding/{self.step}"

    def _get(self, spec: Spec, rank: int | None, label: str, device: torch.device, position: int = 0) -> Projection:
        key = f"{self.seed}/{spec.family}/{spec.width}/{label}"
        entry = key, position, rank, device
        if entry not in self._drawn:
            reused = self._previous.get(entry)
            self._drawn[entry] = reused or draw(self.kind, spec.width, rank, key, device, position)
        return self._drawn[entry]

    def release_previous(self) -> None:
        """Free those projections of the previous step that this one has not reused."""
        self._previous = {}
