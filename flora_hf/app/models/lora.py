"""The LoRA baseline: adapters on every linear layer but the head, with α equal to the rank."""

import warnings
from functools import partial
from typing import Any

from flora_hf.messages import missing_extra


def add_lora(model: Any, rank: int, modules_to_save: list[str] | None = None) -> Any:
    return _adapt("get_peft_model", model, rank, modules_to_save)


def add_lora_from_scratch(model: Any, rank: int) -> Any:
    """Random embeddings and vectors must train too. The model is not wrapped, so that checkpoints hold all of it."""
    model = _adapt("inject_adapter_in_model", model, rank)
    adapted = {layer.get_base_layer().weight for layer in _adapted_layers(model).values()}
    for weight in model.parameters():
        weight.requires_grad_(weight not in adapted)
    # Converting names back takes a stock model, which would drop the adapters.
    model.save_pretrained = partial(model.save_pretrained, save_original_format=False)
    return model


def merge_lora(model: Any) -> None:
    """Leave a stock model. Adapters alone would be of no use without the random weights beneath them."""
    for name, layer in _adapted_layers(model).items():
        layer.merge()
        model.set_submodule(name, layer.get_base_layer())
    del model.save_pretrained


def _adapt(function: str, model: Any, rank: int, modules_to_save: list[str] | None = None) -> Any:
    try:
        import peft
    except ImportError:
        raise ValueError(missing_extra("LoRA", "peft", "lora")) from None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="fan_in_fan_out")  # peft sets it right by itself
        config = peft.LoraConfig(r=rank, lora_alpha=rank, target_modules="all-linear", modules_to_save=modules_to_save)
        return getattr(peft, function)(model=model, peft_config=config)


def _adapted_layers(model: Any) -> dict[str, Any]:
    from peft.tuners.lora import LoraLayer

    return {name: module for name, module in model.named_modules() if isinstance(module, LoraLayer)}
