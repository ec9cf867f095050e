"""How often a run evaluates and saves, where the user has not said. It follows from the run's length."""

import math
from collections.abc import Mapping, Sized
from typing import Any

from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.app.tasks.task import Split

EVALUATION_SHARE = 0.1  # of the work of training, for the evaluations during it
EVALUATION_COST = 1 / 3  # of a row, beside training on it: a forward pass without a backward pass
MOST_EVALUATIONS, FEWEST_STEPS_BETWEEN = 20, 10
NEVER = 10**9  # as `save_steps`, it leaves the Trainer only its checkpoint after the last step


class Schedule:
    """`training` holds the keyword arguments of `TrainingArguments` so far, with the micro-batch decided."""

    def __init__(
        self, recipe: Recipe, training: Mapping[str, Any], splits: Mapping[str, Split], processes: int
    ) -> None:
        self._recipe, self._given, self._splits = recipe, training, splits
        self._args = args = recipe.args_with(training)
        self._rows_per_step = args.per_device_train_batch_size * args.gradient_accumulation_steps * processes
        rows = splits["train"].rows
        self._steps_per_epoch = (
            math.ceil(len(rows) / self._rows_per_step) if isinstance(rows, Sized) else args.max_steps
        )
        self.steps = args.max_steps if args.max_steps > 0 else math.ceil(self._steps_per_epoch * args.num_train_epochs)
        self._keeps_best = args.load_best_model_at_end or self._may_overfit()

    def choices(self) -> dict[str, Any]:
        """The options of `TrainingArguments` that follow from the length of the run."""
        best = {"load_best_model_at_end": True, "metric_for_best_model": "loss"} if self._may_overfit() else {}
        return best | self.intervals()

    def _may_overfit(self) -> bool:
        """A run that sees no row twice is spared the checkpoint at each evaluation, which keeping the best takes."""
        args, settings = self._args, self._recipe.settings
        is_open = settings.keys().isdisjoint({"load_best_model_at_end", "metric_for_best_model", "save_steps"})
        has_cause = self.steps > self._steps_per_epoch or bool(self._recipe.run.early_stopping_patience)
        is_everyday = bool(self._recipe.run.save_minutes or self._recipe.run.early_stopping_patience)
        return is_open and has_cause and is_everyday and args.eval_strategy == args.save_strategy != "no"

    def intervals(self) -> dict[str, float]:
        """Values for those of `eval_steps` and `save_steps` that the user left open."""
        args, given, chosen = self._args, self._given, {}
        keeps_best = self._keeps_best and args.eval_strategy == "steps"  # then the two must coincide
        if args.eval_strategy == "steps" and "eval_steps" not in given:
            chosen["eval_steps"] = given["save_steps"] if keeps_best and "save_steps" in given else self._eval_steps()
        if "save_steps" not in given and (keeps_best or self._recipe.run.save_minutes):
            chosen["save_steps"] = chosen.get("eval_steps", args.eval_steps) if keeps_best else NEVER
        return chosen

    def most_checkpoints(self) -> int:
        """How many are on the disk beside the final model, as far as is certain."""
        args, interval = self._args, self.intervals().get("save_steps", self._args.save_steps)
        if args.save_strategy == "no":
            return 0
        if args.save_strategy == "steps":
            steps_between = interval if interval >= 1 else math.ceil(interval * self.steps)  # below 1 it is a share
            written = math.ceil(self.steps / (steps_between or self.steps))
        else:
            written = math.ceil(self.steps / self._steps_per_epoch) if args.save_strategy == "epoch" else 1
        limit = self._recipe.args.save_total_limit or written
        return min(written, max(limit, 2 if self._keeps_best else 1))  # the best is kept beside the last

    def _eval_steps(self) -> int:
        cost = EVALUATION_COST * len(self._splits["validation"].rows)
        affordable = int(EVALUATION_SHARE * self.steps * self._rows_per_step / cost)
        return max(FEWEST_STEPS_BETWEEN, math.ceil(self.steps / min(max(affordable, 1), MOST_EVALUATIONS)))
