"""What a run chooses for itself, where neither its config nor a flag has spoken. A resumed run keeps the choices."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import torch
from accelerate.utils import broadcast_object_list

from flora_hf.compat import transformers as compat
from flora_hf.recipe.settings import Recipe
from flora_hf.tasks.task import Split

logger = logging.getLogger("flora_hf")

MICRO_BATCH, ACCUMULATION = "per_device_train_batch_size", "gradient_accumulation_steps"
UNPLANNED_MICRO_BATCH = 4
# The choices follow from these. A run that resumes with others chooses anew.
_GROUNDS = ("memory", "dtype", "optim_args", "total_batch_size", MICRO_BATCH, ACCUMULATION, *compat.CHECKPOINTING)


def choose(recipe: Recipe, args: Any, config: Any, splits: Mapping[str, Split], earlier: Mapping[str, Any]) -> Any:
    """Sets the choices in `args`, and returns them. `earlier` is the record of the run that this one resumes."""
    settings, recorded = recipe.settings, earlier.get("chosen", {})
    if recorded and all(settings.get(name) == earlier["settings"].get(name) for name in _GROUNDS):
        chosen = dict(recorded)
        logger.info(f"Keeping what this run chose at its start: {as_text(chosen)}.")
    else:
        chosen = {"dtype": _fast_dtype(config, args)} if recipe.run.dtype == "fast" else {}
        if args.do_train:
            chosen |= _batches(recipe, args)
        (chosen,) = broadcast_object_list([chosen])  # the cards' free memory differs, but the processes must agree
    if MICRO_BATCH in chosen and "per_device_eval_batch_size" not in settings:
        args.per_device_eval_batch_size = chosen[MICRO_BATCH]
    for name, value in chosen.items():
        for alias in compat.CHECKPOINTING if name in compat.CHECKPOINTING else [name]:
            if hasattr(args, alias):
                setattr(args, alias, value)
    return chosen


def as_text(chosen: Mapping[str, Any]) -> str:
    shown = {name: value for name, value in chosen.items() if name != "device_map"}
    return " ".join(f"--{name} {str(value).lower() if type(value) is bool else value}" for name, value in shown.items())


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


def _batches(recipe: Recipe, args: Any) -> dict[str, int]:
    """Divides `total_batch_size` among the processes and the micro-batches."""
    total, settings = recipe.run.total_batch_size, recipe.settings
    if total is None:
        return {}
    own = math.ceil(total / args.world_size)
    micro, accumulation = settings.get(MICRO_BATCH), settings.get(ACCUMULATION)
    if micro is None and accumulation is None:
        micro = max(size for size in range(1, UNPLANNED_MICRO_BATCH + 1) if own % size == 0)
    micro, accumulation = micro or math.ceil(own / accumulation), accumulation or math.ceil(own / micro)
    if (rows := micro * accumulation * args.world_size) != total:
        logger.warning(
            f"An update has {rows} rows, not total_batch_size={total}: {accumulation} micro-batches of {micro}"
            + (f" in each of {args.world_size} processes." if args.world_size > 1 else ".")
        )
    return {MICRO_BATCH: micro, ACCUMULATION: accumulation}
