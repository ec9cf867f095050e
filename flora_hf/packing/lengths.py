"""Models that look at the length of a whole pass. A probe's rows are too short to show it, so the config must."""

from collections.abc import Iterator, Mapping
from typing import Any


def rope_scaling_of(config: Any, length: int) -> tuple[int, ...]:
    """Equal for two rows if a pass that holds both gives each the rotary frequencies that it would get alone.

    Long RoPE, as in Phi-3.5 and Phi-4-mini, switches them when the longest row passes a limit. Dynamic scaling changes
    them with each token beyond its limit.
    """
    config, scaling = config.get_text_config(), []
    for rope in rope_parameters(config):
        if "dynamic" in (kind := str(rope.get("rope_type"))):
            scaling.append(max(length, config.max_position_embeddings))
        elif kind == "longrope" or "long_mscale" in rope:
            scaling.append(int(length > rope["original_max_position_embeddings"]))
    return tuple(scaling)


def most_packed_tokens(config: Any) -> int | None:
    """Llama 4 scales its attention by the place in the sequence, from `floor_scale` on, whatever the positions are."""
    config = config.get_text_config()
    return config.floor_scale - 1 if getattr(config, "attn_temperature_tuning", False) else None


def rope_parameters(config: Any) -> Iterator[Mapping[str, Any]]:
    """Some models have a set for each type of layer."""
    parameters = getattr(config, "rope_parameters", None) or {}
    return (one for one in (parameters, *parameters.values()) if isinstance(one, Mapping))
