"""The run plan: all that is decided once the examples are known. The Trainer's arguments are then built from it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any

import torch
from accelerate import PartialState
from accelerate.utils import broadcast_object_list
from transformers import TrainingArguments

from flora_hf.app.plan.setting import ACCUMULATION, MICRO_BATCH, command_line
from flora_hf.app.recipe.examples import Examples
from flora_hf.app.recipe.fitting import fit_to_memory
from flora_hf.app.recipe.record import CHOOSABLE, RunRecord
from flora_hf.app.recipe.schedule import Schedule
from flora_hf.app.recipe.settings import Recipe, taken_by
from flora_hf.config import FloraConfig, OptimArgs
from flora_hf.messages import logger

BASE_WIDTH = 800  # a model up to this wide gets `base_learning_rate` as it is
# A run that resumes with other values of these settings chooses again.
_CHOICES_DEPEND_ON = {
    "memory", "host_memory", "dtype", "base_learning_rate", "total_batch_size", *CHOOSABLE,
    *(entry.name for entry in fields(FloraConfig) if entry.name != "seed"),
}  # fmt: skip


@dataclass(frozen=True)
class RunPlan:
    chosen: Mapping[str, Any]  # what the run chose where neither the config nor a flag had; a resumed run keeps it
    training: Mapping[str, Any]  # the keyword arguments of `TrainingArguments`
    dtype: str
    device_map: Mapping[str, Any] | None
    checkpoints: int  # the most that the output folder holds beside the final model


def make_run_plan(recipe: Recipe, examples: Examples, earlier: RunRecord | None) -> RunPlan:
    """`earlier` is the record of the run that this one resumes, if any."""
    processes = PartialState().num_processes
    if earlier and _choices_still_hold(earlier, recipe, processes):
        chosen = earlier.inherited(recipe.settings)
        logger.info(f"Keeping what this run chose at its start: {_as_flags(chosen)}.")
    else:
        (chosen,) = broadcast_object_list([_choose(recipe, examples, earlier)])  # the GPUs may differ
    training = recipe.training | taken_by(TrainingArguments, chosen)
    if recipe.run.total_batch_size or MICRO_BATCH in chosen:
        training.setdefault("per_device_eval_batch_size", training[MICRO_BATCH])
    if "validation" not in examples.splits:
        training |= {"eval_strategy": "no", "load_best_model_at_end": False}
    if "validation" not in examples.splits or earlier:  # a checkpoint's history has the loss before training
        training["eval_on_start"] = False
    training["use_cache"] = getattr(examples.config, "use_cache", True) and not recipe.args.do_train
    training.pop("save_total_limit", None)  # `RecipeTrainer` deletes old checkpoints itself,
    if recipe.groups_by_length:  # and groups the rows itself
        training["train_sampling_strategy"] = "random"
    _warn_if_total_differs(recipe, training)
    checkpoints = 0
    if recipe.args.do_train:
        schedule = Schedule(recipe, training, examples.splits, processes)
        training, checkpoints = training | schedule.intervals(), schedule.most_checkpoints()
    dtype, device_map = chosen.get("dtype", recipe.run.dtype), chosen.get("device_map")
    return RunPlan(MappingProxyType(chosen), MappingProxyType(training), dtype, device_map, checkpoints)


def _choices_still_hold(earlier: RunRecord, recipe: Recipe, processes: int) -> bool:
    is_changed = _CHOICES_DEPEND_ON & earlier.changes(recipe.settings).keys()
    return bool(earlier.chosen) and earlier.processes in (None, processes) and not is_changed


def _choose(recipe: Recipe, examples: Examples, earlier: RunRecord | None) -> dict[str, Any]:
    options, trains, config = recipe.run, recipe.args.do_train, examples.config
    chosen: dict[str, Any] = {"dtype": _fast_dtype(config, recipe.args.fp16)} if options.dtype == "fast" else {}
    if options.base_learning_rate and trains and "learning_rate" not in recipe.settings:
        chosen["learning_rate"] = _learning_rate_for_width(options.base_learning_rate, config)
    if earlier and (inherited := earlier.inherited(recipe.settings).get("optim_args")):
        chosen["optim_args"] = inherited
    flora = OptimArgs.parse(chosen["optim_args"]) if "optim_args" in chosen else recipe.flora
    chosen |= fit_to_memory(recipe, examples, chosen.get("dtype", options.dtype), flora, resumes=earlier is not None)
    if chosen and trains:
        logger.info(f"Chosen for this run: {_as_flags(chosen)}. A flag overrules each.")
    return chosen


def _as_flags(chosen: Mapping[str, Any]) -> str:
    return command_line({name: value for name, value in chosen.items() if name != "device_map"})


def _learning_rate_for_width(base: float, config: Any) -> float:
    """An update moves every entry by about the learning rate, so its effect on a layer grows with the width."""
    width = getattr(config.get_text_config(), "hidden_size", None) or BASE_WIDTH
    return float(f"{base * min(1, BASE_WIDTH / width):.2g}")


def _fast_dtype(config: Any, fp16: bool) -> str:
    """The stored dtype, unless this device is slow or unsafe in it."""
    stored = getattr(config, "dtype", None) or getattr(config.get_text_config(), "dtype", None) or torch.float32
    name = str(stored).removeprefix("torch.")
    if name not in ("bfloat16", "float16"):
        return "float32"
    if fp16:
        better, reason = "float32", "--fp16 scales the gradients of float32 weights only"
    elif PartialState().device.type == "cpu" and not _cpu_has_bfloat16():
        better, reason = "float32", "this CPU has no instructions for bfloat16, and would be many times slower"
    elif name == "float16":
        better, reason = "bfloat16", "gradients underflow in float16"
    else:
        return name
    logger.info(f"The weights are stored in {name}, but loaded in {better}: {reason}. --dtype sets another.")
    return better


def _cpu_has_bfloat16() -> bool:
    return any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16"))


def _warn_if_total_differs(recipe: Recipe, training: Mapping[str, Any]) -> None:
    if (total := recipe.run.total_batch_size) and recipe.args.do_train:
        micro, accumulation, processes = training[MICRO_BATCH], training[ACCUMULATION], PartialState().num_processes
        if (rows := micro * accumulation * processes) != total:
            logger.warning(
                f"An update has {rows} rows, not total_batch_size={total}: {accumulation} micro-batches of {micro}"
                + (f" in each of {processes} processes." if processes > 1 else ".")
            )
