"""Loading a run's model with `weight_bits=8` or `hold_steps`, without ever having its matrices in memory as stored."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from flora_hf.app.models.building import build_on_meta
from flora_hf.app.plan.offloading import all_on_disk
from flora_hf.app.recipe.inputs.model import Remainder, load_model
from flora_hf.app.recipe.settings.options import RunOptions
from flora_hf.app.tasks.task import Task
from flora_hf.compat.accelerate import remove_hooks
from flora_hf.config import FloraConfig
from flora_hf.layers.holding import hold_weights
from flora_hf.messages import without_message


def load_held_model(
    options: RunOptions,
    config: Any,
    task: Task,
    tokens: int,
    dtype: str,
    places: Mapping[str, Any] | None,
    folder: Path,
    flora: FloraConfig,
    device: torch.device,
) -> tuple[Any, Remainder]:
    """Like `load_model`. The matrices stay in their files at first, and then go to their `places` one at a time."""
    has_files = not (options.starts_at_random or options.lora_rank)
    in_files = all_on_disk(build_on_meta(config, task.auto_class, torch.float32)) if has_files else None
    # accelerate would warn about a device map that the user never gave, and that is about to end.
    with without_message("accelerate.big_modeling", "on the meta device"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The following device_map keys")
        model, rest = load_model(options, config, task, tokens, dtype, in_files, folder)
    hold_weights(model, flora, device=device, folder=folder, device_map=places or {})
    remove_hooks(model)
    return model.to(device), rest
