"""LoRA through PEFT. The baseline has adapters on every linear layer but the head, with α equal to the rank."""

import re
import warnings
from typing import Any

from torch import Tensor, nn

from flora_hf.app.models.multimodal import Absent
from flora_hf.app.models.vision import frozen_parts
from flora_hf.compat import patches
from flora_hf.messages import missing_extra


def add_lora(model: Any, rank: int, modules_to_save: list[str] | None = None) -> Any:
    return _adapt("get_peft_model", model, rank, modules_to_save)


def add_lora_from_scratch(model: Any, rank: int) -> Any:
    """Random embeddings and vectors must train too. The model is not wrapped, so that checkpoints hold all of it."""
    model = _adapt("inject_adapter_in_model", model, rank)
    adapted = {layer.get_base_layer().weight for layer in _adapted_layers(model).values()}
    for weight in model.parameters():
        weight.requires_grad_(weight not in adapted)
    # Converting the weights' names back would drop the adapters.
    patches.set_save_defaults(model, save_original_format=False)
    return model


def merge_lora(model: Any) -> None:
    """Merge the adapters into the weights. Alone they would be useless, without the random weights beneath them."""
    for name, layer in _adapted_layers(model).items():
        layer.merge()
        model.set_submodule(name, layer.get_base_layer())
    patches.reset_save_defaults(model)


def set_adapter_weights(wrapped: Any, weights: dict[str, Tensor], adapter: str, base: str) -> None:
    """Copy the stored weights of `adapter` into a PEFT model of `base`. PEFT would skip those that have no place."""
    try:
        unused = import_peft().set_peft_model_state_dict(wrapped, weights).unexpected_keys
    except (RuntimeError, KeyError) as error:
        unused = [str(error).splitlines()[-1].strip()]
    if unused:
        raise ValueError(f"The adapter {adapter} does not fit the model {base}: {unused[0]}")


def import_peft() -> Any:
    try:
        import peft
    except ImportError:
        raise ValueError(missing_extra("LoRA", "peft", "lora")) from None
    return peft


def _adapt(function: str, model: Any, rank: int, modules_to_save: list[str] | None = None) -> Any:
    peft = import_peft()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="fan_in_fan_out")  # peft sets it right by itself
        warnings.filterwarnings("ignore", message="You have passed exclude_modules")
        config = peft.LoraConfig(r=rank, lora_alpha=rank, target_modules="all-linear", modules_to_save=modules_to_save)
        # The saved config names layers by their last words, which would also match in the parts that are absent now.
        left_out = [path for path, part in model.named_modules() if isinstance(part, Absent) or _routes(path, part)]
        if left_out := left_out + frozen_parts(model):
            config.exclude_modules = rf"({'|'.join(map(re.escape, left_out))})(\..*)?"
        return getattr(peft, function)(model=model, peft_config=config)


def _routes(path: str, module: nn.Module) -> bool:
    """Llama 4's router is a linear layer that returns several tensors, which an adapter cannot add to."""
    return path.endswith(".router") and isinstance(module, nn.Linear) and type(module).forward is not nn.Linear.forward


def _adapted_layers(model: Any) -> dict[str, Any]:
    from peft.tuners.lora import LoraLayer

    return {name: module for name, module in model.named_modules() if isinstance(module, LoraLayer)}
