"""Choosing the dtype of a run's weights, and whether it computes in fp16."""

from typing import Any

import torch
from accelerate import PartialState

from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.compat.bfloat16 import cpu_has_bfloat16, emulates_bfloat16
from flora_hf.messages import logger


def choose_precision(recipe: Recipe, config: Any) -> dict[str, Any]:
    """Return `dtype` if the user asked for `fast`, and `fp16` if the GPU is slow in bf16 and the user left it open."""
    asked, args, device = recipe.run.dtype, recipe.args, PartialState().device
    can_scale_loss = _has_gradients_in_fp32(recipe)
    chosen: dict[str, Any] = {"dtype": _fast_dtype(config, args.fp16 and not can_scale_loss)} if asked == "fast" else {}
    is_open = not recipe.training.keys() & {"fp16", "bf16"}
    if chosen.get("dtype", asked) == "bfloat16" and emulates_bfloat16(device) and is_open and can_scale_loss:
        logger.info(
            "This GPU has no tensor cores for bfloat16, so the weights stay in bfloat16 and the model computes in "
            "float16, with loss scaling. --fp16 false computes in bfloat16, which is slower and takes more memory."
        )
        chosen["fp16"] = True
    return chosen


def _has_gradients_in_fp32(recipe: Recipe) -> bool:
    """Loss scaling on CUDA needs that. FLORA's sketches and LoRA's adapters are in fp32, whatever the weights are."""
    if recipe.args.fsdp or PartialState().distributed_type == "FSDP":
        return False
    if recipe.trains_with_flora:
        return not recipe.flora.config.layerwise
    return not recipe.args.do_train or bool(recipe.run.lora_rank and not recipe.run.merges_lora)


def _fast_dtype(config: Any, needs_fp32: bool) -> str:
    """The stored dtype, unless this device is slow or unsafe in it."""
    stored = getattr(config, "dtype", None) or getattr(config.get_text_config(), "dtype", None) or torch.float32
    name = str(stored).removeprefix("torch.")
    if name not in ("bfloat16", "float16"):
        return "float32"
    if needs_fp32:
        better, reason = "float32", "with this optimizer, --fp16 scales the gradients of float32 weights only"
    elif PartialState().device.type == "cpu" and not cpu_has_bfloat16():
        better, reason = "float32", "this CPU has no instructions for bfloat16, and would be many times slower"
    elif name == "float16":
        better, reason = "bfloat16", "gradients underflow in float16"
    else:
        return name
    logger.info(f"The weights are stored in {name}, but loaded in {better}: {reason}. --dtype sets another.")
    return better
