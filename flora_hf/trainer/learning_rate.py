"""`relative_lr=auto` in a Trainer, which builds its optimizer without saying how many steps the run has."""

from typing import Any

from flora_hf.optim.relative import choose_relative_lr
from flora_hf.optimizer import sketched_model_of
from flora_hf.trainer.creation import FloraOfGroups
from flora_hf.trainer.lookup import unwrap


def choose_learning_rate(trainer: Any, steps: int) -> None:
    """Parameter groups with a rate of their own keep it. A checkpoint is loaded later, and brings its own."""
    flora = unwrap(trainer.optimizer)
    if not isinstance(flora, FloraOfGroups) or sketched_model_of(flora).progress.steps:
        return
    before, rate = flora.defaults["lr"], choose_relative_lr(sketched_model_of(flora).model.config, steps)
    if trainer.lr_scheduler is not None and rate != before:
        raise ValueError(
            "With relative_lr=auto, `train()` must create the scheduler, but the Trainer has one already. "
            f"Leave that to it, or set relative_lr={rate}."
        )
    for group in (flora.defaults, *flora.param_groups):
        if group["lr"] == before:
            group["lr"] = rate
