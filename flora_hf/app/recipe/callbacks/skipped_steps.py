"""Failing a run whose updates are skipped so often that it would learn nothing, or the wrong thing."""

from typing import Any

import torch
from transformers import TrainerCallback

from flora_hf.optimizer import Flora, sketched_model_of
from flora_hf.trainer.lookup import unwrap

PATIENCE = 32  # steps; fp16's loss scale halves at each skipped one, and falls from 2¹⁶ to 1 in 16


class AllSkippedCheck(TrainerCallback):
    """Stops at the end of a run, or after `PATIENCE` steps, if no update has been made.

    It also stops once fp16's loss scale is below 1. No scale cures an overflow in the forward pass, so each one lowers
    it further, until the other steps' gradients underflow.
    """

    def __init__(self, accelerator: Any) -> None:
        self._accelerator = accelerator

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._has_updated = state.global_step > 0

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if isinstance(optimizer := unwrap(kwargs["optimizer"]), Flora):
            progress = sketched_model_of(optimizer).progress  # it also counts the steps before a checkpoint
            self._has_updated = progress.skipped < progress.steps
        else:
            self._has_updated |= not kwargs["optimizer"].step_was_skipped
        if not self._has_updated and state.global_step >= min(PATIENCE, state.max_steps):
            raise ValueError(
                f"All {state.global_step} updates were skipped, because their gradients held a NaN or an infinity. "
                f"Nothing was learned, so no model is saved. {_likely_cause(args, kwargs['model'])}"
            )
        scaler = self._accelerator.scaler
        if scaler is not None and kwargs["optimizer"].step_was_skipped and scaler.get_scale() < 1:
            raise ValueError(
                f"By update {state.global_step}, so many were skipped that the loss scale has fallen below 1. "
                f"{_likely_cause(args, kwargs['model'])} With a checkpoint, add --resume_from_checkpoint true."
            )


def _likely_cause(args: Any, model: Any) -> str:
    if name := next((name for name, weight in model.named_parameters() if not weight.isfinite().all()), None):
        overflow = ", or has values that overflow in float16 (try --dtype bfloat16)" * (model.dtype == torch.float16)
        return f"The weight {name} is not finite, so the model's checkpoint is damaged{overflow}."
    if args.fp16 or model.dtype == torch.float16:
        short = " With --fp16, a run of only a few steps may end before the loss scale has settled." * args.fp16
        way_out = "Pass --fp16 false, with --dtype bfloat16 or float32."
        return f"The model probably overflows in float16. {way_out}{short}"
    return "The model's own loss or gradient is probably not finite. Try --dtype float32, and `flora-hf doctor`."
