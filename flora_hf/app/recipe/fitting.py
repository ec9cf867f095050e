"""Choosing a run's micro-batch, and with `--memory` also checkpointing, the rank and offloading."""

import math
from typing import Any

import torch
from accelerate import PartialState

from flora_hf.app.plan import batches, capacity
from flora_hf.app.plan.methods import OPTIMIZERS, Method
from flora_hf.app.plan.predict import CannotPlan, build_without_weights
from flora_hf.app.plan.search import Search
from flora_hf.app.plan.setting import ACCUMULATION, MICRO_BATCH, Setting, command_line
from flora_hf.app.plan.workload import Device, Workload, this_device
from flora_hf.app.recipe.examples import Examples
from flora_hf.app.recipe.settings import Recipe
from flora_hf.compat import transformers as compat
from flora_hf.config import OptimArgs
from flora_hf.messages import format_bytes, logger, parse_size

_INSTEAD = "Set --optim_args, checkpointing and the micro-batch yourself."


def fit_to_memory(recipe: Recipe, examples: Examples, dtype: str, flora: OptimArgs, resumes: bool) -> dict[str, Any]:
    """Return the Trainer's options that the user left open, and a device map if weights are offloaded.

    It searches if `--memory` is a size, or is `auto` on a GPU. Otherwise `unplanned_split` picks the micro-batch. If
    nothing fits, that is an error for a size that the user gave, and a warning for `auto`.
    """
    options, args, given = recipe.run, recipe.args, recipe.training
    total, has_explicit_memory = options.total_batch_size, options.memory not in (None, "auto")
    configured = args.per_device_train_batch_size * args.gradient_accumulation_steps
    rows = math.ceil(total / PartialState().num_processes) if total else configured
    splits = batches.possible_splits(rows, given.get(MICRO_BATCH), given.get(ACCUMULATION))
    chosen: dict[str, Any] = {}
    if total:
        split = batches.unplanned_split(splits, (examples.longest or [1])[0])
        chosen = {MICRO_BATCH: split.micro_batch, ACCUMULATION: split.accumulation}
    if has_explicit_memory or (options.memory and args.do_train and _is_on_gpu()):
        try:
            search = _search(recipe, examples, splits, dtype, resumes)
            setting = _best_or_smallest(search, Method(args.optim, flora, options.lora_rank), has_explicit_memory)
            chosen = setting.options | ({"device_map": setting.offloading.device_map} if setting.offloading else {})
        except CannotPlan as error:
            if has_explicit_memory:
                raise ValueError(f"--memory cannot be kept to. {error} Drop it. {_INSTEAD}") from error
            logger.warning(f"{error} If memory runs out: {_INSTEAD}")
    return {name: value for name, value in chosen.items() if name not in given or name == "optim_args"}


def _search(recipe: Recipe, examples: Examples, splits: list[batches.BatchSplit], dtype: str, resumes: bool) -> Search:
    options, args, state, (config, task, _) = recipe.run, recipe.args, PartialState(), examples
    memory = capacity.free_memory() if options.memory == "auto" else parse_size(str(options.memory))
    if not memory:
        raise CannotPlan("This device does not say how much memory is free.")
    logger.info(f"Planning for {format_bytes(memory)}{' of free memory' * (options.memory == 'auto')} ...")
    if not examples.longest:
        raise CannotPlan("The planner knows models of text only.")
    if args.fsdp or state.distributed_type == "FSDP":
        raise CannotPlan("The planner does not model FSDP.")
    if args.optim not in OPTIMIZERS:
        raise CannotPlan(f"The planner knows the optimizers {', '.join(OPTIMIZERS)}, and not {args.optim}.")
    if dtype == "auto":
        dtype = str(torch.float32 if options.starts_at_random else config.dtype or torch.float32)
    model = build_without_weights(
        config, getattr(torch, dtype.removeprefix("torch.")), task.auto_class, task.keeps_all_parts
    )
    source, target = examples.longest
    kwargs, checkpointing = compat.checkpointing_kwargs(args), compat.checkpointing_option()
    device: Device = "cpu" if args.use_cpu else this_device()
    workload = Workload(
        batch_size=1,
        seq_len=source,
        target_len=target if config.is_encoder_decoder else source,
        checkpointing=kwargs is not None and model.supports_gradient_checkpointing,
        device=device,
        autocast="bfloat16" if args.bf16 else "float16" if args.fp16 else None,
        host_checkpoints=bool(kwargs and kwargs.get("offload")) and device == "gpu",
    )
    return Search(
        model,
        workload,
        splits,
        memory,
        parse_size(options.host_memory) if options.host_memory else capacity.free_host_memory(),
        may_checkpoint=checkpointing not in recipe.training,
        may_checkpoint_to_host=f"{checkpointing}_kwargs" not in recipe.training,
        may_lower_rank=not resumes,  # a checkpoint's state has the shape of its rank
        may_offload=state.num_processes == 1 and not options.starts_at_random,
    )


def _best_or_smallest(search: Search, method: Method, must_fit: bool) -> Setting:
    setting = (best := search.best(method)) or search.smallest(method)
    limit = f"{format_bytes(search.memory)}, of which tensors may take {format_bytes(search.budget)}"
    need = f"{format_bytes(setting.peak)} for rows of {setting.workload.seq_len:,} tokens"
    if best:
        offloading = f" The weights do not fit. {best.offloading.describe(best.workload)}" if best.offloading else ""
        logger.info(f"To fit in {limit}: {command_line(best.options)}. That takes {need}.{offloading}")
        return best
    host = ", and more --host_memory for its checkpoints" * (setting.peak <= search.budget)
    text = (
        f"Nothing fits in {limit}. The least that your options allow is {need}{host} "
        f"({command_line(setting.options)}). "
        "Shorten the rows, use 16 bits, or leave the rank, checkpointing and micro-batch to the planner."
    )
    if must_fit:
        raise ValueError(text)
    logger.warning(f"{text} Trying it.")
    return setting


def _is_on_gpu() -> bool:
    return bool(PartialState().device.type != "cpu")
