"""What a run chooses for itself, where neither its config nor a flag has spoken. A resumed run keeps the choices."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import torch
from accelerate.utils import broadcast_object_list

from flora_hf.app.plan.setting import as_flags
from flora_hf.app.recipe.fitting import ACCUMULATION, MICRO_BATCH, fit_to_memory
from flora_hf.app.recipe.settings import Recipe
from flora_hf.app.tasks.task import Split, Task
from flora_hf.compat import transformers as compat
from flora_hf.config import FloraConfig

logger = logging.getLogger("flora_hf")

FULL_RATE_WIDTH = 800
# Without a plan, a micro-batch stays within both, unless one row is longer.
UNPLANNED_ROWS, UNPLANNED_TOKENS = 4, 2048
# The choices follow from these. A run that resumes with others chooses anew.
_GROUNDS = (
    "memory", "host_memory", "dtype", "optim_args", "learning_rate", "base_learning_rate", "total_batch_size",
    MICRO_BATCH, ACCUMULATION, *compat.CHECKPOINTING,
)  # fmt: skip


def choose(
    recipe: Recipe, args: Any, config: Any, task: Task, splits: Mapping[str, Split], earlier: Mapping[str, Any]
) -> dict[str, Any]:
    """Sets the choices in `args`, and returns them. `earlier` is the record of the run that this one resumes."""
    settings, recorded = recipe.settings, earlier.get("chosen", {})
    if recorded and all(settings.get(name) == earlier["settings"].get(name) for name in _GROUNDS):
        chosen = dict(recorded)
        logger.info(f"Keeping what this run chose at its start: {_as_flags(chosen)}.")
    else:
        if "optim_args" in recorded and settings.get("optim_args") == earlier["settings"].get("optim_args"):
            args.optim_args = recorded["optim_args"]
        if earlier and recipe.run.memory and args.optim == compat.NAME:
            args.optim_args = _spelled_out(args.optim_args)  # a checkpoint's state has one shape
        (chosen,) = broadcast_object_list([_choose_anew(recipe, args, config, task, splits)])  # the cards may differ
    for name, value in chosen.items():
        for alias in compat.names_of_argument(name):
            if hasattr(args, alias):
                setattr(args, alias, value)
    if (recipe.run.total_batch_size or MICRO_BATCH in chosen) and "per_device_eval_batch_size" not in settings:
        args.per_device_eval_batch_size = getattr(args, MICRO_BATCH)
    _check_total(recipe.run.total_batch_size, args)
    return chosen


def _choose_anew(recipe: Recipe, args: Any, config: Any, task: Task, splits: Mapping[str, Split]) -> dict[str, Any]:
    options = recipe.run
    chosen: dict[str, Any] = {"dtype": _fast_dtype(config, args)} if options.dtype == "fast" else {}
    if options.base_learning_rate and args.do_train and "learning_rate" not in recipe.settings:
        chosen["learning_rate"] = _rate_for_width(options.base_learning_rate, config)
    planned = fit_to_memory(recipe, args, config, task, splits, chosen.get("dtype", options.dtype))
    chosen |= planned or _batches(recipe, args, splits)
    if args.optim_args and args.optim_args != recipe.settings.get("optim_args"):
        chosen.setdefault("optim_args", args.optim_args)
    if chosen and args.do_train:
        logger.info(f"Chosen for this run: {_as_flags(chosen)}. A flag overrules each.")
    return chosen


def _as_flags(chosen: Mapping[str, Any]) -> str:
    return as_flags({name: value for name, value in chosen.items() if name != "device_map"})


def _spelled_out(optim_args: str | None) -> str:
    """With the options that the planner would otherwise choose."""
    given, flora = [item for item in (optim_args or "").split(",") if item], FloraConfig.from_optim_args(optim_args)
    names = {item.partition("=")[0].strip() for item in given}
    return ",".join(
        [*given, *(f"{name}={getattr(flora, name)}".lower() for name in ("rank", "embeddings") if name not in names)]
    )


def _rate_for_width(base: float, config: Any) -> float:
    """An update moves every entry by about the rate, so its effect on a layer's output grows with the width."""
    width = getattr(config.get_text_config(), "hidden_size", None) or FULL_RATE_WIDTH
    return float(f"{base * min(1, FULL_RATE_WIDTH / width):.2g}")


def _fast_dtype(config: Any, args: Any) -> str:
    stored = getattr(config, "dtype", None) or getattr(config.get_text_config(), "dtype", None) or torch.float32
    name = str(stored).removeprefix("torch.")
    if name not in ("bfloat16", "float16"):
        return "float32"
    if args.fp16:
        better, reason = "float32", "--fp16 scales the gradients of float32 weights only"
    elif args.device.type == "cpu" and not _cpu_has_bfloat16():
        better, reason = "float32", "this CPU has no instructions for bfloat16, and would be many times slower"
    elif name == "float16":
        better, reason = "bfloat16", "gradients underflow in float16"
    else:
        return name
    logger.info(f"The weights are stored in {name}, but loaded in {better}: {reason}. --dtype sets another.")
    return better


def _cpu_has_bfloat16() -> bool:
    return any(torch.cpu.get_capabilities().get(name) for name in ("avx512_bf16", "amx_bf16"))


def _batches(recipe: Recipe, args: Any, splits: Mapping[str, Split]) -> dict[str, int]:
    """Divides `total_batch_size` among the processes and the micro-batches."""
    total, settings = recipe.run.total_batch_size, recipe.settings
    if total is None:
        return {}
    own = math.ceil(total / args.world_size)
    micro, accumulation = settings.get(MICRO_BATCH), settings.get(ACCUMULATION)
    if micro is None and accumulation is None:
        longest = max((split.longest[0] for split in splits.values() if split.longest), default=1)
        most = max(1, min(UNPLANNED_ROWS, UNPLANNED_TOKENS // longest))
        micro = max(size for size in range(1, most + 1) if own % size == 0)
    micro = micro or max(1, round(own / accumulation))
    divided = {MICRO_BATCH: micro, ACCUMULATION: accumulation or max(1, round(own / micro))}
    return {name: value for name, value in divided.items() if name not in settings}


def _check_total(total: int | None, args: Any) -> None:
    micro, accumulation = getattr(args, MICRO_BATCH), getattr(args, ACCUMULATION)
    if total and args.do_train and (rows := micro * accumulation * args.world_size) != total:
        logger.warning(
            f"An update has {rows} rows, not total_batch_size={total}: {accumulation} micro-batches of {micro}"
            + (f" in each of {args.world_size} processes." if args.world_size > 1 else ".")
        )
