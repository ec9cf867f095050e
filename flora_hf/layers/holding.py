"""Decides how each weight is stored with the options `weight_bits` and `hold_steps`, and converts a model so."""

from collections.abc import Collection
from typing import Any

from torch import Tensor, nn

from flora_hf.config import FloraConfig
from flora_hf.layers.selection import select
from flora_hf.placement import fsdp
from flora_hf.placement.held.format import Format
from flora_hf.placement.held.model import hold, is_held


def formats_of(
    model: nn.Module, config: FloraConfig, weights: Collection[nn.Parameter] | None = None
) -> dict[Tensor, Format]:
    """For those of the model's `weights` that get a pending change. By default, all trainable ones are looked at."""
    trainable = [weight for weight in model.parameters() if weight.requires_grad]
    specs = select(model, trainable, config) if config.holds else {}
    chosen = specs.keys() if weights is None else specs.keys() & {*weights}
    formats = {
        weight: Format.of(weight, spec, config.weight_bits) for weight, spec in specs.items() if weight in chosen
    }
    return {weight: format for weight, format in formats.items() if format.rank}


def hold_weights(
    model: nn.Module, config: FloraConfig, weights: Collection[nn.Parameter] | None = None, **placing: Any
) -> dict[Tensor, Tensor]:
    """Convert the model if `config` asks for it and that has not been done. `placing` and the result are `hold`'s."""
    if not config.holds or is_held(model):
        return {}
    if fsdp.is_sharded(model):
        raise ValueError(refusal_of_fsdp(config))
    if any(hasattr(module, "peft_config") for module in model.modules()):
        raise ValueError(f"{config.holding_option} is for a model's own weights, not adapters. Drop one of the two.")
    formats = formats_of(model, config, weights)
    if config.weight_bits == 8 and not formats:
        raise ValueError(
            f"weight_bits=8 stores the compressed matrices in 8 bits, but at rank={config.rank} this model has none. "
            "Lower the rank, or drop weight_bits."
        )
    return hold(model, formats, **placing)


def refusal_of_fsdp(config: FloraConfig) -> str:
    return f"FLORA's {config.holding_option} does not work with FSDP. Use DDP or one process, or drop the option."
