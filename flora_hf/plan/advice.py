"""Every method's prediction for one model, and the best that fits."""

import logging
from dataclasses import asdict, replace
from importlib.util import find_spec
from typing import Any

import torch
import transformers

from flora_hf.messages import missing_extra
from flora_hf.models.configs import load_model_config
from flora_hf.plan.methods import METHODS, Method
from flora_hf.plan.predict import build_without_weights, predict
from flora_hf.plan.trace import Workload

logger = logging.getLogger("flora_hf")

FORMAT_VERSION = 1


def make_plan(name: str, dtype: str | None, workload: Workload, memory: int | None) -> dict[str, Any]:
    """The plan as `--json` prints it. Sizes are in bytes."""
    transformers.logging.set_verbosity_error()
    config = load_model_config(name)
    positions = getattr(config.get_text_config(), "max_position_embeddings", None)
    if positions and 0 < positions < max(workload.seq_len, workload.target_len):
        raise ValueError(f"{name} has {positions} positions, too few for --seq-len {workload.seq_len}.")
    model = build_without_weights(config, getattr(torch, dtype) if dtype else config.dtype or torch.float32)
    if workload.checkpointing and not model.supports_gradient_checkpointing:
        raise ValueError(f"{name} does not support activation checkpointing. Drop --checkpointing.")
    methods = [method for method in METHODS if not method.lora_rank or find_spec("peft")]
    if len(methods) < len(METHODS):
        logger.warning(missing_extra("The row for LoRA", "peft", "lora"))

    rows = [_row(model, method, workload) for method in methods]
    plan = {
        "format_version": FORMAT_VERSION,
        "model": name,
        "parameters": model.num_parameters(),
        "dtype": str(model.dtype).removeprefix("torch."),
        **asdict(workload),
        "methods": rows,
    }
    if memory is not None:
        plan |= {"memory": memory, **_choose(model, methods, rows, workload, memory)}
    return plan


def _row(model: Any, method: Method, workload: Workload) -> dict[str, Any]:
    try:
        prediction = predict(model, method, workload)
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(
            f"The planner cannot run {type(model).__name__} without real values ({type(error).__name__}: "
            f"{str(error)[:200]}). Measure it instead, with a short run."
        ) from error
    flags = method.flags + " --gradient_checkpointing true" * workload.checkpointing
    return {"method": method.name, "flags": flags, "peak": prediction.peak, **asdict(prediction)}


def _choose(
    model: Any, methods: list[Method], rows: list[dict[str, Any]], workload: Workload, memory: int
) -> dict[str, Any]:
    """The first of `METHODS` that fits. Checkpointing is tried before falling back on LoRA or giving up."""
    full_rank = [row for method, row in zip(methods, rows, strict=True) if not method.lora_rank]
    best = next((row for row in full_rank if row["peak"] <= memory), None)
    tried = list(rows)
    if best is None and not workload.checkpointing and model.supports_gradient_checkpointing:
        leaner = replace(workload, checkpointing=True)
        for method, row in zip(methods, rows, strict=True):
            if row["peak"] - row["activations"] < memory or row is full_rank[-1]:  # the last tells the shortfall
                tried.append(_row(model, method, leaner))
                if tried[-1]["peak"] <= memory and not method.lora_rank:
                    best = tried[-1]
                    break
    best = best or next((row for row in tried if row["peak"] <= memory), None)
    smallest = min(tried, key=lambda row: row["peak"])
    return {"fits": best is not None, "best": best, "smallest": smallest, "short_by": max(0, smallest["peak"] - memory)}
