"""A model's config, and the class of language model that goes with it."""

from pathlib import Path
from typing import Any

from transformers import CONFIG_MAPPING, AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM

from flora_hf.messages import suggest


def load_model_config(name: str, overrides: str | None = None) -> Any:
    if name.startswith((".", "/", "~")) and not Path(name).expanduser().exists():
        raise ValueError(f"The model folder {name} does not exist.")
    try:
        config = AutoConfig.from_pretrained(name, trust_remote_code=False)
    except (OSError, ValueError) as error:
        reason = str(error).strip().splitlines()[0]
        raise ValueError(f"Could not load the model {name!r}; give a hub name or a folder. {reason}") from error
    return _overridden(config, overrides)


def config_of_type(model_type: str, overrides: str | None) -> Any:
    if model_type not in CONFIG_MAPPING:
        raise ValueError(f"Unknown model_type {model_type!r}. {suggest(model_type, CONFIG_MAPPING.keys())}")
    return _overridden(CONFIG_MAPPING[model_type](), overrides)


def _overridden(config: Any, overrides: str | None) -> Any:
    if overrides:
        try:
            config.update_from_string(overrides)
        except (ValueError, TypeError) as error:
            raise ValueError(f"Bad config_overrides {overrides!r}: {error}") from None
    return config


def auto_class(config: Any) -> Any:
    return AutoModelForSeq2SeqLM if config.is_encoder_decoder else AutoModelForCausalLM
