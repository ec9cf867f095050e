"""`--memory`: asking the planner for whatever the config and the flags leave open."""

import logging
import math
from collections.abc import Mapping
from typing import Any

from flora_hf.app.plan import fit as planner
from flora_hf.app.recipe.settings import Recipe
from flora_hf.app.tasks.task import Split, Task
from flora_hf.compat import transformers as compat
from flora_hf.messages import format_bytes, parse_size

logger = logging.getLogger("flora_hf")

MICRO_BATCH, ACCUMULATION = "per_device_train_batch_size", "gradient_accumulation_steps"
_INSTEAD = "Set --optim_args, checkpointing and the micro-batch yourself."


def fit_to_memory(
    recipe: Recipe, args: Any, config: Any, task: Task, splits: Mapping[str, Split], dtype: str
) -> dict[str, Any]:
    """Empty if there is no memory to plan for. A size that the user gave is a promise, and `auto` only a try."""
    options, is_asked = recipe.run, recipe.run.memory not in (None, "auto")
    if is_asked:
        memory = parse_size(str(options.memory))
    elif options.memory and args.do_train and _is_on_card(args):
        memory = planner.free_memory() or 0
    else:
        return {}
    try:
        if not memory:
            raise planner.CannotPlan("This device does not say how much memory is free.")
        logger.info(f"Planning for {format_bytes(memory)}{'' if is_asked else ', which is free on the device'} ...")
        found = _fit(recipe, args, config, task, splits, dtype, memory)
    except planner.CannotPlan as error:
        if is_asked:
            raise ValueError(f"--memory cannot be kept to. {error} Drop it. {_INSTEAD}") from error
        logger.warning(f"{error} If memory runs out: {_INSTEAD}")
        return {}
    if is_asked and not found.fits:
        raise ValueError(found.describe())
    logger.log(logging.INFO if found.fits else logging.WARNING, found.describe() + " Trying it." * (not found.fits))
    chosen = {name: value for name, value in found.settings.items() if not _is_set(name, recipe.settings)}
    chosen |= {"optim_args": found.settings["optim_args"]} if "optim_args" in found.settings else {}
    return chosen | ({"device_map": found.device_map} if found.device_map else {})


def _fit(
    recipe: Recipe, args: Any, config: Any, task: Task, splits: Mapping[str, Split], dtype: str, memory: int
) -> planner.Fit:
    options, settings = recipe.run, recipe.settings
    longest = [split.longest for split in splits.values() if split.longest]
    if not longest:
        raise planner.CannotPlan("The planner knows models of text only.")
    if args.fsdp or getattr(args.distributed_state, "distributed_type", None) == "FSDP":
        raise planner.CannotPlan("The planner does not model FSDP.")
    total, configured = options.total_batch_size, getattr(args, MICRO_BATCH) * getattr(args, ACCUMULATION)
    kwargs = compat.checkpointing_kwargs(args)
    return planner.fit(
        config,
        memory,
        seq_len=max(source for source, _ in longest),
        target_len=max(target for _, target in longest) if config.is_encoder_decoder else None,
        batch_size=math.ceil(total / args.world_size) if total else configured,
        dtype="float32" if dtype == "auto" and options.starts_at_random else dtype,
        autocast="bfloat16" if args.bf16 else "float16" if args.fp16 else None,
        optim=str(getattr(args.optim, "value", args.optim)),
        optim_args=args.optim_args,
        lora_rank=options.lora_rank,
        checkpointing=kwargs is not None if _is_set(compat.CHECKPOINTING[0], settings) else None,
        host_checkpoints=bool(kwargs.get("offload")) if kwargs else None,
        micro_batch=settings.get(MICRO_BATCH),
        accumulation=settings.get(ACCUMULATION),
        host_memory=parse_size(options.host_memory) if options.host_memory else None,
        may_offload=args.world_size == 1 and not options.starts_at_random and not task.adds_tokens,
        auto_class=task.auto_class,
    )


def _is_on_card(args: Any) -> bool:
    return bool(args.device.type != "cpu")


def _is_set(name: str, settings: Mapping[str, Any]) -> bool:
    return any(alias in settings for alias in compat.names_of_argument(name))
