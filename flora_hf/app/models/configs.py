"""A model's config, and the class of language model that goes with it."""

import inspect
from pathlib import Path
from typing import Any

from transformers import (
    CONFIG_MAPPING,
    MODEL_FOR_CAUSAL_LM_MAPPING,
    MODEL_FOR_MULTIMODAL_LM_MAPPING,
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForMultimodalLM,
    AutoModelForSeq2SeqLM,
)

from flora_hf.app.models import quantized, source
from flora_hf.messages import suggest


def load_model_config(name: str, overrides: str | None = None) -> Any:
    """For an adapter, this is the config of its base."""
    if name.startswith((".", "/", "~")) and not Path(name).expanduser().exists():
        raise ValueError(f"The model folder {name} does not exist.")
    try:
        config = AutoConfig.from_pretrained(name, trust_remote_code=False)
    except (OSError, ValueError) as error:
        if (base := source.base_of_adapter(name)) and base != name:
            return load_model_config(base, overrides)
        if "trust_remote_code" in str(error):
            raise ValueError(
                f"{name} needs the Python code in its own repository, which `flora-hf` never runs. A newer "
                "transformers may have the model built in, perhaps under another name on the Hub. Or load it with "
                "trust_remote_code=True in a script of your own, and train it there with optim='flora'."
            ) from error
        reason = str(error).strip().splitlines()[0]
        raise ValueError(f"Could not load the model {name!r}; give a hub name or a folder. {reason}") from error
    if quantized.is_unpacked(config):
        config.dtype = quantized.UNPACKED_DTYPE
    elif config.dtype is None:
        config.dtype = config.get_text_config().dtype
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


def is_multimodal(config: Any) -> bool:
    """Whether the config is that of a decoder of text inside a larger model."""
    return not config.is_encoder_decoder and config.get_text_config() is not config


def auto_class(config: Any) -> Any:
    """The class that loads all of the checkpoint. For some multimodal ones, the causal class is the decoder alone."""
    if config.is_encoder_decoder:
        return AutoModelForSeq2SeqLM
    complete = MODEL_FOR_MULTIMODAL_LM_MAPPING.get(type(config), None) if is_multimodal(config) else None
    # PaliGemma's decoder lets a prompt's tokens see later ones, and takes all of a row of text for a prompt.
    sees_ahead = getattr(config.get_text_config(), "use_bidirectional_attention", None) in (True, "all")
    if complete is None or sees_ahead or not _trains_on_text(complete):
        return AutoModelForCausalLM
    causal = MODEL_FOR_CAUSAL_LM_MAPPING.get(type(config), complete)
    is_decoder_alone = causal is not complete and causal.__name__ in (config.architectures or ())
    return AutoModelForCausalLM if is_decoder_alone else AutoModelForMultimodalLM


def _trains_on_text(kind: Any) -> bool:
    arguments = inspect.signature(kind.forward).parameters
    required = {name for name, one in arguments.items() if one.default is one.empty and one.kind < one.VAR_POSITIONAL}
    return {"input_ids", "labels"} <= arguments.keys() and required <= {"self", "input_ids"}
