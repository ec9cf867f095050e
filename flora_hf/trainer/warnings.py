"""Settings that train, but not as the user may think. Each is said once, at start-up."""

from typing import Any

from flora_hf.optim.figures import logger
from flora_hf.optimizer import Flora, controls_of


def warn_at_start(flora: Flora, args: Any, updates: int) -> None:
    if controls_of(flora).compresses_momentum and flora.config.kappa >= updates:
        logger.warning(
            f"With kappa={flora.config.kappa} and {updates} updates, FLORA never redraws the momentum's projection, "
            f"so the weights change at low rank only. Try kappa={max(1, updates // 20)}."
        )
