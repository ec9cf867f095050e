"""Loading a run's model, and its task around the model's tokenizer."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from flora_hf.app.models.configs import config_of_type, load_model_config
from flora_hf.app.models.lora import add_lora, add_lora_from_scratch
from flora_hf.app.recipe.options import RunOptions
from flora_hf.app.tasks.options import DataOptions
from flora_hf.app.tasks.registry import find_task
from flora_hf.app.tasks.task import Task

_HEADS = ["classifier", "score", "classification_head"]


def config_of(options: RunOptions) -> Any:
    load = load_model_config if options.model_name_or_path else config_of_type
    return load(options.model, options.config_overrides)


def load_task(options: RunOptions, task_options: DataOptions, config: Any) -> Task:
    kind = find_task(options.task)
    own_tokenizer = options.tokenizer_name if kind.reads_text else None
    processor = kind.load_processor(own_tokenizer or options.model)
    if own_tokenizer and len(processor) > (size := config.get_text_config().vocab_size):
        raise ValueError(
            f"The tokenizer {own_tokenizer} has {len(processor)} tokens, but the model has "
            f"{size}. Name another, or add vocab_size={len(processor)} to config_overrides."
        )
    return kind(task_options, processor, config)


def load_model(options: RunOptions, config: Any, task: Task, dtype: str, places: Any, folder: Path | None) -> Any:
    """`places` is a device map, if any, and `folder` gets the weights that it puts on the disk."""
    if task.adds_tokens and options.lora_rank and not options.starts_at_random:
        raise ValueError(
            "The chat template needs a new token, whose embedding LoRA does not train. "
            "Drop --lora_rank, or pass --chat_template default."
        )
    if options.starts_at_random:
        model = task.auto_class.from_config(config, dtype=torch.float32 if dtype == "auto" else getattr(torch, dtype))
    else:
        model = task.auto_class.from_pretrained(
            options.model_name_or_path,
            config=config,
            dtype=dtype,
            ignore_mismatched_sizes=task.has_new_head,
            **({"device_map": _with_head_on_device(places), "offload_folder": folder} if places else {}),
        )
    task.adapt(model)
    if options.lora_rank is None:
        return model
    if options.starts_at_random:
        return add_lora_from_scratch(model, options.lora_rank)
    return add_lora(model, options.lora_rank, modules_to_save=_HEADS if task.has_new_head else None)


def _with_head_on_device(places: Mapping[str, Any]) -> dict[str, Any]:
    """A classifier's head may be new, and then has no file to be read from."""
    device = 0 if 0 in places.values() else "cpu"
    return {
        name: device if name.split(".")[0].endswith((*_HEADS, "pooler")) else place for name, place in places.items()
    }
