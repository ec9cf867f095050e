"""Resuming a run with other settings. Each change either takes effect or is refused."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from torch.optim.lr_scheduler import LambdaLR
from transformers import TrainerCallback

from flora_hf.app.recipe.folder.record import FLORA_SEED, IMAGE_DIGEST, RunRecord
from flora_hf.app.recipe.folder.run_files import RESULTS_FILE
from flora_hf.app.recipe.settings.options import AUTO
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.app.tasks.options import DATA_PATHS
from flora_hf.messages import logger

# The checkpoint's own state would overrule these, or its position in the data would mean other rows.
_FIXED = (
    "optim", "optim_args", "lora_rank", "task", "model_name_or_path", "model_type", "from_scratch", "do_train", "seed",
    FLORA_SEED, "data_seed", "train_sampling_strategy", "dataloader_drop_last", "metric_for_best_model",
    "greater_is_better", "replay_file", "replay_ratio",
)  # fmt: skip
_SCHEDULE = (
    "learning_rate",
    "base_learning_rate",
    "relative_lr",
    "lr_scheduler_type",
    "lr_scheduler_kwargs",
    "warmup_steps",
)
_ADAPTIVE_SCHEDULERS = ("reduce_lr_on_plateau", "greedy")  # their state is the learning rate that they have reached


def check_settings(earlier: RunRecord, recipe: Recipe, checkpoint: Path) -> None:
    """Refuse changes that could not take effect."""
    settings = recipe.settings
    fixed = {*_FIXED, *(entry.name for entry in fields(recipe.task))}
    if earlier.data:  # then the contents of the files are compared, so they may have moved
        fixed -= {*DATA_PATHS}
    if recipe.task.train_val_split:  # held-out rows would become training rows
        fixed.add("do_eval")
    if {earlier.settings.get("lr_scheduler_type"), settings.get("lr_scheduler_type")} & {*_ADAPTIVE_SCHEDULERS}:
        fixed.update(_SCHEDULE)
    has_plain_rate = "learning_rate" in settings or settings.get("base_learning_rate", AUTO) != AUTO
    if (rate := earlier.relative_lr) and has_plain_rate and "relative_lr" not in recipe.flora:
        raise _refusal(
            f"{checkpoint} was trained with relative_lr={rate}, and cannot resume with a plain learning rate. "
            "Another rate goes into --optim_args, as relative_lr.",
            checkpoint,
        )
    if starts_from(recipe, checkpoint):
        fixed -= {"model_name_or_path", "model_type", "from_scratch"}
    for name, (before, now) in earlier.changes(settings).items():
        if name == "do_train" and not now:
            raise ValueError(
                "--do_train false loads no checkpoint. To score one, drop --resume_from_checkpoint, and pass "
                f"--model_name_or_path {checkpoint} and another --output_dir."
            )
        if name in fixed:
            raise _refusal(f"{checkpoint} was trained with {name}={before}, and cannot resume with {now}.", checkpoint)


def check_data(earlier: RunRecord, digests: Mapping[str, str | None], checkpoint: Path) -> None:
    for name, digest in earlier.data.items():
        if digests.get(name, digest) == digest:
            continue
        if name == "format":
            cause = (
                f"The chat template or the tokenizer has changed since {checkpoint} was saved. Put it back to resume."
            )
        elif name == IMAGE_DIGEST:
            cause = f"The settings of the image processor have changed since {checkpoint} was saved. Put them back."
        else:
            what = "data, or one of its images," if earlier.has_images else "data"
            cause = (
                f"The {name} {what} has changed since {checkpoint} was saved, so resuming would repeat some rows and "
                "miss others. Put the earlier data back to resume."
            )
        raise _refusal(cause, checkpoint)


def check_base(earlier: RunRecord, recipe: Recipe, bases: Sequence[Sequence[str]], checkpoint: Path) -> None:
    """The scores before training are the base's, and so are the weights that a checkpoint does not hold."""
    name = recipe.settings.get("model_name_or_path")
    if earlier.bases and bases and [*earlier.bases[0]] != [*bases[0]] and not starts_from(recipe, checkpoint):
        cause = f"The base model {name} has other weights than when {checkpoint} was saved. Put it back to resume."
        raise _refusal(cause, checkpoint)


def starts_from(recipe: Recipe, checkpoint: Path) -> bool:
    return Path(recipe.settings.get("model_name_or_path") or "").resolve() == checkpoint.resolve()


def check_batch_size(earlier: RunRecord, now: RunRecord, checkpoint: Path) -> None:
    before, rows = (record.rows_per_step(now.processes or 1) for record in (earlier, now))
    if before != rows:
        cause = (
            f"{checkpoint} was trained with {before} rows in a step, so resuming with {rows} would repeat or miss "
            "rows. The micro-batch may change, if --gradient_accumulation_steps makes up for it."
        )
        raise _refusal(cause, checkpoint)


def _refusal(cause: str, checkpoint: Path) -> ValueError:
    return ValueError(
        f"{cause} To train on from its weights, start a new run with --model_name_or_path {checkpoint} and another "
        "--output_dir, without --resume_from_checkpoint. To start again, pass --overwrite_output_dir instead."
    )


class ResumeCallback(TrainerCallback):
    """Puts this run's settings back in force, after the Trainer has replaced them by the checkpoint's."""

    def __init__(self, has_changes: bool, checkpoint: Path | None) -> None:
        self._has_changes, self._checkpoint = has_changes, checkpoint
        self._groups: list[dict[str, Any]] = []

    def remember(self, optimizer: Any) -> None:
        """Call this once the scheduler is built, and before the checkpoint is loaded."""
        names = "initial_lr", "weight_decay", "betas", "eps"
        self._groups = [{name: group[name] for name in names if name in group} for group in optimizer.param_groups]

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if not state.global_step:
            return
        if state.global_step >= state.max_steps:
            is_finished = (Path(args.output_dir) / RESULTS_FILE).exists()
            if state.global_step > state.max_steps or (is_finished and self._has_changes):
                raise ValueError(
                    f"The checkpoint has had {state.global_step} steps, and these settings ask for {state.max_steps}, "
                    "so nothing would be trained. To train on, raise --num_train_epochs or --max_steps."
                )
            logger.warning(
                "The checkpoint has had all its steps, so nothing is trained. Only saving and scoring are left."
            )
        state.compute_steps(args, state.max_steps)  # how often to log, evaluate and save
        if args.load_best_model_at_end and state.best_model_checkpoint is None:
            self._take_as_best(args.metric_for_best_model, state)
        groups, scheduler = kwargs["optimizer"].param_groups, kwargs["lr_scheduler"]
        for group, own in zip(groups, self._groups, strict=True):
            group.update(own)
        if isinstance(scheduler, LambdaLR):
            scheduler.base_lrs = [group["initial_lr"] for group in groups]
            scheduler.last_epoch -= 1  # repeating its last step sets the learning rate of the next
            scheduler.step()

    def _take_as_best(self, metric: str, state: Any) -> None:
        """A run that only now keeps its best weights, as with more epochs, must compare them with those it has."""
        name = f"eval_{metric.removeprefix('eval_')}"
        for entry in state.log_history:
            if entry["step"] == state.global_step and name in entry:
                state.best_metric, state.best_global_step = entry[name], state.global_step
                state.best_model_checkpoint = str(self._checkpoint)
