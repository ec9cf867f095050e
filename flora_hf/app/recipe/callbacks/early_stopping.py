"""What the validation loss says about overfitting, and ending a run early because of it."""

from typing import Any

from transformers import TrainerCallback

from flora_hf.messages import logger


def validation_losses(history: list[dict[str, Any]]) -> dict[int, float]:
    """By step, in order."""
    return {entry["step"]: entry["eval_loss"] for entry in history if "eval_loss" in entry}


class EarlyStopping(TrainerCallback):
    """Unlike that of transformers, it counts from the run's history, so a resumed run stops where it would have."""

    def __init__(self, patience: int) -> None:
        self._patience = patience

    def is_due(self, state: Any) -> bool:
        losses = [loss for step, loss in validation_losses(state.log_history).items() if step]
        return bool(losses) and len(losses) - 1 - losses.index(min(losses)) >= self._patience

    def on_evaluate(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self.is_due(state) and state.global_step < state.max_steps:
            logger.info(f"The validation loss has not fallen in {self._patience} evaluations, so the run ends.")
            control.should_training_stop = True
