"""Settings that train, but not as the user may think. Each is said once, at start-up."""

from dataclasses import fields
from typing import Any

import torch

from flora_hf.compat.bfloat16 import emulates_bfloat16
from flora_hf.config import FloraConfig
from flora_hf.messages import logger
from flora_hf.optimizer import Flora, sketched_model_of
from flora_hf.placement.held.model import is_held

SHORTEST_KAPPA = 10  # a redraw loses most of the momentum, which then takes about this many updates to build up


def warn_at_start(flora: Flora, args: Any, updates: int) -> None:
    _warn_of_adams_settings(flora.config, args)
    if flora.config.relative_lr and args.learning_rate not in (type(args).learning_rate, flora.defaults["lr"]):
        logger.warning(f"FLORA ignores learning_rate={args.learning_rate}, since relative_lr takes its place.")
    pushes_checkpoints = args.push_to_hub and args.hub_strategy != "end" and args.save_strategy != "no"
    if pushes_checkpoints and is_held(sketched_model_of(flora).model) and not args.save_only_model:
        logger.warning(
            f"With {flora.config.holding_option}, a checkpoint has no ordinary model, so the Hub gets the weights only "
            "when you call `push_to_hub()` after training."
        )
    is_in_bf16 = args.bf16 or any(weight.dtype == torch.bfloat16 for weight in sketched_model_of(flora).sketches)
    if is_in_bf16 and not args.fp16 and emulates_bfloat16(args.device):
        logger.warning(
            "This GPU has no tensor cores for bfloat16, so the run is slow, and attention keeps all its scores. Unless "
            "the model overflows in float16, keep the weights in bfloat16 and set fp16=True, without bf16=True."
        )
    compresses_momentum = any(sketch.spec.momentum_rank for sketch in sketched_model_of(flora).sketches.values())
    if compresses_momentum and flora.config.kappa >= updates:
        advice = "So short a run is better off without beta1."
        if updates >= 2 * SHORTEST_KAPPA:
            advice = f"Try kappa={max(SHORTEST_KAPPA, updates // 20)}."
        logger.warning(
            f"With kappa={flora.config.kappa} and {updates} updates, FLORA never redraws the momentum's projection, "
            f"so the weights change at low rank only. {advice}"
        )


def _warn_of_adams_settings(config: FloraConfig, args: Any) -> None:
    defaults = {field.name: field.default for field in fields(args)}
    given = {name: getattr(args, name) for name in ("adam_beta1", "adam_beta2", "adam_epsilon")}
    ignored = {name: value for name, value in given.items() if value != defaults[name]}
    if ignored.get("adam_beta1") == (config.beta1 or 0):
        del ignored["adam_beta1"]
    if ignored:
        text = f"FLORA ignores {' and '.join(f'{name}={value}' for name, value in ignored.items())}."
        if ignored.get("adam_beta1"):
            text += f" For momentum, set beta1={ignored['adam_beta1']} in optim_args."
        if "adam_beta2" in ignored:
            text += " Its second moments decay as Adafactor's do, by 1 - t^-0.8."
        logger.warning(text)
