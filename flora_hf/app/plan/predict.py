"""Predicting a model's peak memory, from a trace of one optimizer step."""

import copy
from contextlib import suppress
from typing import Any

import torch
from torch.nn.attention import SDPBackend

from flora_hf.app.models import vision
from flora_hf.app.models.building import build_on_meta
from flora_hf.app.models.configs import auto_class, is_multimodal
from flora_hf.app.models.multimodal import remove_parts, unreached_parts
from flora_hf.app.plan.kernels import attention_kernel, fused_dtypes
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.trace import Prediction, trace
from flora_hf.app.plan.workload import RowImages, Workload
from flora_hf.messages import without_warnings_in_logs


class CannotPlan(ValueError):
    """The planner does not cover this model or optimizer, which may train all the same."""


def build_without_weights(
    config: Any, dtype: torch.dtype, kind: Any = None, complete: bool = False, images: RowImages | None = None
) -> Any:
    """The model on the meta device. `kind` is an auto class, by default that of a language model.

    The parts of a multimodal model that the rows never reach are absent, as in a run, unless it is to be `complete`.
    """
    config = copy.deepcopy(config)
    if kind is not None and getattr(config, "pad_token_id", 0) is None:
        config.pad_token_id = 0  # a decoder classifies by a row's last token before the padding
    try:
        model = build_on_meta(config, kind or auto_class(config), dtype)
    except ValueError as error:
        raise CannotPlan(
            f"The planner covers causal and sequence-to-sequence language models, and {config.model_type!r} is neither."
        ) from error
    if images:
        if not vision.has_vision(model.config):
            raise ValueError(f"--image-tokens is for a model with a vision tower, and {type(model).__name__} has none.")
        remove_parts(model, vision.parts_for_sound(model))
        if not images.trains_vision:
            vision.freeze_tower(model)
    elif is_multimodal(model.config) and not complete:
        remove_parts(model, unreached_parts(model))
    return model


def predict(model: Any, method: Method, workload: Workload) -> Prediction:
    """Predict the peak. Several rows may or may not need a padding mask, so the case that takes more counts."""
    if workload.packing:
        with suppress(CannotPlan):
            return _predict(model, method, workload, True)
        workload = workload.padded()  # as a run does for a model that does not take packed rows
    padded = workload.batch_size > 1
    prediction = _predict(model, method, workload, padded)
    if padded and _needs_a_mask_to_be_fused(model, method, workload):
        prediction = max(prediction, _predict(model, method, workload, False), key=lambda option: option.peak)
    return prediction


def _needs_a_mask_to_be_fused(model: Any, method: Method, workload: Workload) -> bool:
    """Whether, without a mask, attention falls back on the kernel that keeps every score.

    Some fused kernels need each head's own keys. transformers repeats grouped heads only if there is a mask, whereas
    our lean attention always does so for such a kernel.
    """
    text = model.config.get_text_config()
    heads = getattr(text, "num_attention_heads", None)
    if workload.device != "gpu" or (getattr(text, "num_key_value_heads", None) or heads) == heads:
        return False
    if method.optim == "flora" and method.options.config.lean:
        return False
    dtype = getattr(torch, workload.autocast) if workload.autocast else model.dtype
    query, key = (torch.empty(1, count, 1, 64, dtype=dtype, device="meta") for count in (2, 1))
    return attention_kernel(workload.capability, [query, key, key], None, 0.0, True) == SDPBackend.MATH


def _predict(model: Any, method: Method, workload: Workload, padded: bool) -> Prediction:
    fused = fused_dtypes(workload) if method.optim == "flora" else set()  # here, where its warning reaches the log
    try:
        with without_warnings_in_logs(), torch.random.fork_rng(devices=[]):
            return trace(model, method, workload, padded, fused)
    except Exception as error:  # anyone's model code, on tensors that it may not accept
        raise CannotPlan(
            f"The planner cannot run {type(model).__name__} without real values ({type(error).__name__}: "
            f"{str(error)[:200]}). Measure it instead, with a short run."
        ) from error
