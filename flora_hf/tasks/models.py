"""Loading a recipe's model."""

import warnings
from pathlib import Path
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer

from flora_hf.messages import missing_extra
from flora_hf.tasks.options import RecipeOptions


def load_model_config(name: str, overrides: str | None = None) -> Any:
    if name.startswith((".", "/", "~")) and not Path(name).expanduser().exists():
        raise ValueError(f"The model folder {name} does not exist.")
    try:
        config = AutoConfig.from_pretrained(name, trust_remote_code=False)
    except (OSError, ValueError) as error:
        reason = str(error).strip().splitlines()[0]
        raise ValueError(f"Could not load the model {name!r}; give a hub name or a folder. {reason}") from error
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


def load_model(options: RecipeOptions, config: Any) -> Any:
    if options.from_scratch:
        dtype = torch.float32 if options.dtype == "auto" else getattr(torch, options.dtype)
        model = auto_class(config).from_config(config, dtype=dtype)
    else:
        model = auto_class(config).from_pretrained(options.model_name_or_path, config=config, dtype=options.dtype)
    return model if options.lora_rank is None else add_lora(model, options.lora_rank)


def add_lora(model: Any, rank: int) -> Any:
    try:
        from peft import LoraConfig, get_peft_model
    except ImportError:
        raise ValueError(missing_extra("LoRA", "peft", "lora")) from None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="fan_in_fan_out")  # peft sets it right by itself
        return get_peft_model(model, LoraConfig(r=rank, lora_alpha=rank, target_modules="all-linear"))
