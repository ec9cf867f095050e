"""Which weights a run saves if training has raised its validation loss: a stored checkpoint's, or those of step 0."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from accelerate.utils import broadcast_object_list

from flora_hf.app.recipe.callbacks.early_stopping import validation_losses
from flora_hf.app.recipe.folder.resuming import starts_from
from flora_hf.app.recipe.trainer import RecipeTrainer
from flora_hf.compat import transformers as compat
from flora_hf.messages import logger
from flora_hf.trainer.training import restoring_weights


class Choice(NamedTuple):
    """The weights to save, in place of those of `worse_step`. The fields are keys of the results."""

    best_step: int
    worse_step: int
    worse_eval_loss: float


def final_step(trainer: RecipeTrainer) -> int:
    """That of the weights with which the Trainer ends."""
    state = trainer.state
    has_best = trainer.args.load_best_model_at_end and state.best_model_checkpoint
    return int(state.best_global_step if has_best else state.global_step)


def choose_better_weights(trainer: RecipeTrainer, resumed_from: Path | None) -> Choice | None:
    """Load a checkpoint that is chosen. Step 0 is left to the caller, since it takes loading the model again."""
    run, args, losses = trainer.recipe.run, trainer.args, validation_losses(trainer.state.log_history)
    # Only the configs for users' own data set `save_minutes`. The paper's measure bad learning rates on purpose.
    is_wanted = run.save_minutes and not run.keep_worse_weights
    by_loss = args.metric_for_best_model in (None, "loss", "eval_loss")
    if not (is_wanted and by_loss and math.isfinite(start := losses.get(0, math.nan))):
        return None
    last = final_step(trainer)
    if (loss := losses[last] if last in losses else trainer.evaluate()["eval_loss"]) <= start:
        return None

    logger.warning(f"The validation loss went from {start:.4f} to {loss:.4f}, so the run looks for better weights.")
    if args.save_strategy == "no":  # these weights may still be wanted
        compat.save_checkpoint(trainer)
    (stored,) = broadcast_object_list([[int(path.name.split("-")[1]) for path in trainer.folder.checkpoints()]])
    # A run that names its own checkpoint as the model no longer knows its start.
    candidates = {} if resumed_from and starts_from(trainer.recipe, resumed_from) else {0: start}
    for step in (step for step in stored if step != last):
        if step not in losses:  # it was saved between evaluations
            _load(trainer, step)
            losses[step] = validation_scores(trainer)["eval_loss"]
        candidates[step] = losses[step]
    candidates[last] = loss
    best = min(candidates, key=lambda step: math.inf if math.isnan(candidates[step]) else candidates[step])
    if best in stored:
        _load(trainer, best)
    return None if best == last else Choice(best, last, loss)


def validation_scores(trainer: RecipeTrainer) -> dict[str, Any]:
    """Of the weights as they are now. `evaluate` would log them as those of the last step."""
    return dict(trainer.evaluation_loop(trainer.get_eval_dataloader(), "Evaluation", prediction_loss_only=True).metrics)


def _load(trainer: RecipeTrainer, step: int) -> None:
    with restoring_weights(trainer):
        compat.load_weights(trainer, str(trainer.folder.path / f"checkpoint-{step}"))
