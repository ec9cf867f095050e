"""A run as the planner sees it."""

import math
from typing import Any

import torch
from accelerate import PartialState

from flora_hf.app.plan.methods import OPTIMIZERS
from flora_hf.app.plan.predict import CannotPlan, build_without_weights
from flora_hf.app.plan.workload import Device, RowImages, Workload, this_device
from flora_hf.app.recipe.inputs.examples import Examples
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.compat import transformers as compat


def model_and_workload(recipe: Recipe, examples: Examples, args: Any) -> tuple[Any, Workload]:
    """The model on the meta device, and the workload of its longest row. `args` are the effective ones."""
    config, task, _ = examples
    if not examples.longest:
        raise CannotPlan("The planner knows models of text only.")
    if args.fsdp or PartialState().distributed_type == "FSDP":
        raise CannotPlan("The planner does not model FSDP.")
    if args.optim not in OPTIMIZERS:
        raise CannotPlan(f"The planner knows the optimizers {', '.join(OPTIMIZERS)}, and not {args.optim}.")
    if (dtype := args.dtype) == "auto":
        dtype = str(torch.float32 if recipe.run.starts_at_random else config.dtype or torch.float32)
    source, target = examples.longest
    share = max(split.image_share for split in examples.splits.values())
    images = RowImages(math.ceil(share * source), task.trains_vision) if task.images else None
    model = build_without_weights(
        config, getattr(torch, dtype.removeprefix("torch.")), task.auto_class, task.keeps_all_parts, images
    )
    kwargs = compat.checkpointing_kwargs(args)
    device: Device = "cpu" if args.use_cpu else this_device()
    workload = Workload(
        batch_size=1,
        seq_len=source,
        target_len=target if config.is_encoder_decoder else source,
        checkpointing=kwargs is not None and model.supports_gradient_checkpointing,
        device=device,
        autocast="bfloat16" if args.bf16 else "float16" if args.fp16 else None,
        host_checkpoints=bool(kwargs and kwargs.get("offload")) and device == "gpu",
        objective=task.Objective,
        every_n_layers=(kwargs or {}).get("every_n_layers", 1),
        images=images,
    )
    return model, workload
