"""The run plan: all that is decided once the examples are known. The Trainer's arguments are then built from it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any

from accelerate import PartialState
from accelerate.utils import broadcast_object_list
from transformers import TrainingArguments

from flora_hf.app.plan.setting import ACCUMULATION, MICRO_BATCH, MICRO_BATCH_TOKENS, command_line
from flora_hf.app.recipe.choices.fitting import Fit, fit_in_less_memory, fit_to_memory
from flora_hf.app.recipe.choices.learning_rate import choose_learning_rate
from flora_hf.app.recipe.choices.schedule import Schedule
from flora_hf.app.recipe.folder.record import CHOOSABLE, RunRecord
from flora_hf.app.recipe.inputs.examples import Examples
from flora_hf.app.recipe.inputs.precision import choose_precision
from flora_hf.app.recipe.settings.reading import Recipe, taken_by
from flora_hf.config import FloraConfig
from flora_hf.messages import logger

# A run that resumes with other values of these settings chooses again.
_CHOICES_DEPEND_ON = {
    "memory", "host_memory", "dtype", "fp16", "bf16", "base_learning_rate", "total_batch_size", *CHOOSABLE,
    *(entry.name for entry in fields(FloraConfig) if entry.name != "seed"),
}  # fmt: skip


@dataclass(frozen=True)
class RunPlan:
    chosen: Mapping[str, Any]  # what the run chose where neither the config nor a flag had; a resumed run keeps it
    training: Mapping[str, Any]  # the keyword arguments of `TrainingArguments`
    dtype: str
    micro_batch_tokens: int | None  # None unless rows are packed
    device_map: Mapping[str, Any] | None
    checkpoints: int  # the most that the output folder holds beside the final model
    peak: int | None  # the bytes of tensors that the planner predicted, if it ran


def make_run_plan(recipe: Recipe, examples: Examples, earlier: RunRecord | None, length: dict[str, Any]) -> RunPlan:
    """`earlier` is the record of the run that this one resumes, if any. `length` has the choices made so far."""
    processes = PartialState().num_processes
    if earlier and _choices_still_hold(earlier, recipe, processes):
        fit = Fit(length | earlier.inherited(recipe.settings), None)
        logger.info(f"Keeping what this run chose at its start: {_as_flags(fit.chosen)}.")
    else:
        (fit,) = broadcast_object_list([_choose(recipe, examples, earlier, length)])  # the GPUs may differ
    return _plan_with(fit, recipe, examples, resumes=earlier is not None)


def smaller_run_plan(recipe: Recipe, examples: Examples, failed: RunPlan, resumes: bool) -> RunPlan | None:
    """A plan that learns what `failed` does in less memory. None if the user's options allow none."""
    fit = fit_in_less_memory(recipe, examples, Fit(dict(failed.chosen), failed.peak))
    return fit and _plan_with(fit, recipe, examples, resumes)


def _plan_with(fit: Fit, recipe: Recipe, examples: Examples, resumes: bool) -> RunPlan:
    chosen, processes = fit.chosen, PartialState().num_processes
    training = recipe.training | taken_by(TrainingArguments, chosen)
    if recipe.run.total_batch_size or MICRO_BATCH in chosen:
        training.setdefault("per_device_eval_batch_size", training[MICRO_BATCH])
    if "validation" not in examples.splits:
        training |= {"eval_strategy": "no", "load_best_model_at_end": False}
    if "validation" not in examples.splits or resumes:  # a checkpoint's history has the loss before training
        training["eval_on_start"] = False
    training["use_cache"] = getattr(examples.config, "use_cache", True) and not recipe.args.do_train
    training.pop("save_total_limit", None)  # `RecipeTrainer` deletes old checkpoints itself,
    if recipe.groups_by_length:  # and groups the rows itself
        training["train_sampling_strategy"] = "random"
    _warn_if_total_differs(recipe, training)
    checkpoints = 0
    if recipe.args.do_train:
        schedule = Schedule(recipe, training, examples.splits, processes)
        training, checkpoints = training | schedule.choices(), schedule.most_checkpoints()
    args = recipe.args_with(chosen)
    dtype, tokens, device_map = args.dtype, args.micro_batch_tokens, chosen.get("device_map")
    return RunPlan(
        MappingProxyType(chosen), MappingProxyType(training), dtype, tokens, device_map, checkpoints, fit.peak
    )


def _choices_still_hold(earlier: RunRecord, recipe: Recipe, processes: int) -> bool:
    is_changed = _CHOICES_DEPEND_ON & earlier.changes(recipe.settings).keys()
    return bool(earlier.chosen) and earlier.processes in (None, processes) and not is_changed


def _choose(recipe: Recipe, examples: Examples, earlier: RunRecord | None, length: dict[str, Any]) -> Fit:
    chosen = choose_precision(recipe, examples.config) | length
    if earlier and (inherited := earlier.inherited(recipe.settings).get("optim_args")):
        chosen["optim_args"] = inherited
    fit = fit_to_memory(recipe, examples, chosen, resumes=earlier is not None)
    fit.chosen.update(choose_learning_rate(recipe, examples, fit.chosen, earlier, PartialState().num_processes))
    if fit.chosen and recipe.args.do_train:
        logger.info(f"Chosen for this run: {_as_flags(fit.chosen)}. A flag overrules each.")
    return fit


def _as_flags(chosen: Mapping[str, Any]) -> str:
    """Packed rows make one batch of each update, which needs no flag."""
    implied = {"device_map", *([MICRO_BATCH, ACCUMULATION] if MICRO_BATCH_TOKENS in chosen else [])}
    return command_line({name: value for name, value in chosen.items() if name not in implied})


def _warn_if_total_differs(recipe: Recipe, training: Mapping[str, Any]) -> None:
    if (total := recipe.run.total_batch_size) and recipe.args.do_train:
        micro, accumulation, processes = training[MICRO_BATCH], training[ACCUMULATION], PartialState().num_processes
        if (rows := micro * accumulation * processes) != total:
            logger.warning(
                f"An update has {rows} rows, not total_batch_size={total}: {accumulation} micro-batches of {micro}"
                + (f" in each of {processes} processes." if processes > 1 else ".")
            )
