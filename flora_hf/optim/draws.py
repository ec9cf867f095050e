"""Which projection each weight uses in which window."""

import torch

from flora_hf.config import FloraConfig
from flora_hf.optim.projections import Fold, Projection, draw
from flora_hf.optim.rule import traits
from flora_hf.optim.sketch import Spec


class Draws:
    """The projections of one window, each drawn once."""

    def __init__(self, config: FloraConfig, rule: str, seed: int, window: int, previous: "Draws | None" = None) -> None:
        self.kind, self.seed, self.window = config.projection, seed, window
        self._in_cycles = self.kind == "fold" and traits(rule).folds_in_cycles
        self.period = window // config.kappa
        self._drawn: dict[tuple[object, ...], Projection] = {}
        self._carried = previous._drawn if previous else {}  # the momentum's last for κ windows

    def for_sketch(self, spec: Spec, device: torch.device) -> Projection:
        # At equal ranks the sketch is the G Aᵀ that Algorithm 2 asks for. Projecting twice would only add noise.
        if spec.shares_projection:
            return self.for_momentum(spec, device, self.period)
        if self._in_cycles and spec.rank is not None:
            cycle, turn = divmod(self.window, Fold.turns(spec.width, spec.rank))
            return self._get(spec, spec.rank, f"cycle/{cycle}", device, turn)
        return self._get(spec, spec.rank, f"window/{self.window}", device)

    def for_momentum(self, spec: Spec, device: torch.device, period: int) -> Projection:
        return self._get(spec, spec.momentum_rank, f"momentum/{period}", device)

    def rounding_key(self, spec: Spec) -> str:
        return f"{self.seed}/{spec.name}/rounding/{self.window}"

    def _get(self, spec: Spec, rank: int | None, occasion: str, device: torch.device, turn: int = 0) -> Projection:
        key = f"{self.seed}/{spec.family}/{spec.width}/{occasion}"
        entry = key, turn, rank, device
        if entry not in self._drawn:
            carried = self._carried.get(entry)
            self._drawn[entry] = carried or draw(self.kind, spec.width, rank, key, device, turn)
        return self._drawn[entry]

    def release_previous(self) -> None:
        self._carried = {}
