"""The Trainer's part in `weight_bits` and `hold_steps`: converting the model in time, and its checkpoints."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from transformers import PreTrainedModel

from flora_hf.compat import patches
from flora_hf.config import FloraConfig
from flora_hf.layers.holding import hold_weights
from flora_hf.optim.holding import choose_hold_steps
from flora_hf.optimizer import sketched_model_of
from flora_hf.placement.held import checkpoint
from flora_hf.placement.held.saving import saving_checkpoint
from flora_hf.placement.offload.model import streaming_weights
from flora_hf.trainer.checks import check_holding
from flora_hf.trainer.creation import FloraOfGroups
from flora_hf.trainer.lookup import unwrap


def converting_before_moves(trainer: Any, config: FloraConfig) -> ExitStack:
    """The model may fit on the device only once it is converted."""
    return patches.before_move(trainer, partial(_convert, trainer, config)) if config.holds else ExitStack()


@contextmanager
def training_held(trainer: Any, config: FloraConfig) -> Iterator[None]:
    if config.holds and trainer.model is not None and not trainer.model_init:
        _convert(trainer, config, trainer.model, None)
    if (
        config.holds and not trainer.args.save_only_model
    ):  # for good, since a checkpoint may be written after training too
        patches.around_checkpoints(trainer, saving_checkpoint)
    with converting_before_moves(trainer, config), ExitStack() as stack:
        if config.chooses_hold:
            stack.enter_context(patches.before_scheduler(trainer, partial(_choose_hold, trainer)))
        yield


def _convert(trainer: Any, config: FloraConfig, model: Any, device: Any) -> None:
    check_holding(trainer.args, config)
    if not isinstance(model, PreTrainedModel) and not hasattr(model, "peft_config"):
        raise ValueError(
            f"With {config.holding_option}, a Trainer needs a model of transformers, and not a {type(model).__name__}, "
            "whose checkpoints could not keep the weights as they are. Drop the option, or use `Flora` in a loop."
        )
    casts = {"bf16_full_eval": torch.bfloat16, "fp16_full_eval": torch.float16}
    for name in (name for name, dtype in casts.items() if getattr(trainer.args, name) and model.dtype != dtype):
        raise ValueError(
            f"{name} would cast the model, which {config.holding_option} does not allow. Drop one of them."
        )
    hold_weights(model, config, device=device, folder=trainer.args.output_dir)


def _choose_hold(trainer: Any, steps: int) -> None:
    """A checkpoint is loaded later, and brings its own."""
    if isinstance(flora := unwrap(trainer.optimizer), FloraOfGroups):
        sketched = sketched_model_of(flora)
        if not sketched.progress.steps:
            sketched.progress.hold = choose_hold_steps(steps)


def restore(trainer: Any, folder: Path) -> bool:
    """Load a checkpoint of held weights. Return False if it is none."""
    if not checkpoint.held_files(folder):
        return False
    model = trainer.accelerator.unwrap_model(trainer.model, keep_torch_compile=False)
    with streaming_weights(model, trainer.args.output_dir):
        checkpoint.load_checkpoint(model, folder)
    return True
