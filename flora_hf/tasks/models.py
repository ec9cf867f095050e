"""Loading a recipe's model."""

from pathlib import Path
from typing import Any

import torch
from transformers import CONFIG_MAPPING, AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer

from flora_hf.messages import suggest
from flora_hf.tasks.lora import add_lora, add_lora_from_scratch
from flora_hf.tasks.options import RecipeOptions
from flora_hf.tasks.task import Task


def load_model_config(name: str, overrides: str | None = None) -> Any:
    if name.startswith((".", "/", "~")) and not Path(name).expanduser().exists():
        raise ValueError(f"The model folder {name} does not exist.")
    try:
        config = AutoConfig.from_pretrained(name, trust_remote_code=False)
    except (OSError, ValueError) as error:
        reason = str(error).strip().splitlines()[0]
        raise ValueError(f"Could not load the model {name!r}; give a hub name or a folder. {reason}") from error
    return _overridden(config, overrides)


def config_of(options: RecipeOptions) -> Any:
    if options.model_name_or_path:
        return load_model_config(options.model_name_or_path, options.config_overrides)
    if options.model_type not in CONFIG_MAPPING:
        raise ValueError(f"Unknown model_type {options.model!r}. {suggest(options.model, CONFIG_MAPPING.keys())}")
    return _overridden(CONFIG_MAPPING[options.model_type](), options.config_overrides)


def _overridden(config: Any, overrides: str | None) -> Any:
    if overrides:
        try:
            config.update_from_string(overrides)
        except (ValueError, TypeError) as error:
            raise ValueError(f"Bad config_overrides {overrides!r}: {error}") from None
    return config


def auto_class(config: Any) -> Any:
    return AutoModelForSeq2SeqLM if config.is_encoder_decoder else AutoModelForCausalLM


def load_tokenizer(name: str) -> Any:
    return AutoTokenizer.from_pretrained(name, trust_remote_code=False)


def load_model(options: RecipeOptions, config: Any, task: Task) -> Any:
    if options.starts_at_random:
        dtype = torch.float32 if options.dtype == "auto" else getattr(torch, options.dtype)
        model = task.auto_class.from_config(config, dtype=dtype)
    else:
        model = task.auto_class.from_pretrained(
            options.model_name_or_path, config=config, dtype=options.dtype, ignore_mismatched_sizes=task.has_new_head
        )
    if options.lora_rank is None:
        return model
    if options.starts_at_random:
        return add_lora_from_scratch(model, options.lora_rank)
    return add_lora(model, options.lora_rank, trained_whole=["classifier"] if task.has_new_head else None)
