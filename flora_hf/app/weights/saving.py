"""Writing a model a few blocks at a time."""

import copy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from flora_hf.app.weights.stored import StoredModel, Values
from flora_hf.compat.transformers import under_stored_names
from flora_hf.optim.rounding import round_into_, rounding_noise
from flora_hf.placement.offload.model import SHARD_BYTES
from flora_hf.placement.shards import shards_of, write_shards

CHUNK_VALUES = 2**22  # of a weight are in fp32 at a time


def row_chunks(weight: Tensor) -> Iterator[slice]:
    rows = max(1, CHUNK_VALUES * len(weight) // max(1, weight.numel()))
    return (slice(start, start + rows) for start in range(0, len(weight), rows))


def rounded(exact: Tensor, dtype: torch.dtype, key: str) -> Tensor:
    """Round stochastically, since a change below the resolution of 16 bits would be lost. This overwrites `exact`."""
    if dtype not in (torch.bfloat16, torch.float16) or exact.dtype != torch.float32 or not exact.ndim:
        return exact.to(dtype)
    result = torch.empty_like(exact, dtype=dtype)
    round_into_(result, exact, *rounding_noise(key, exact.shape, exact.device))
    return result


def save_model(like: StoredModel, values: Values, folder: Path, config: Any = None) -> None:
    """Write the configs and the weights of a model that is stored as `like` is. `config` may untie its head."""
    config = copy.deepcopy(config or like.config)
    config.save_pretrained(folder)
    if generation_config := getattr(like.model, "generation_config", None):
        generation_config.to_json_file(folder / "generation_config.json")  # saving would refuse some published ones
    is_tied = ties_head(config) == ties_head(like.config)
    copies = vars(like.model).get("all_tied_weights_keys", {}) if is_tied else {}
    names = [name for name in like.model.state_dict() if name not in copies and name not in like.missing]
    tensors = like.model.state_dict()
    shards = shards_of(like.model, {name: tensors[name].nbytes for name in names}, SHARD_BYTES)

    def stored(shard: list[str]) -> dict[str, Tensor]:
        weights = under_stored_names(like.model, {name: values(name) for name in shard})
        weights |= like.ignored_weights() if shard is shards[-1] else {}
        # An untied head may share its memory with the embedding, which safetensors refuses.
        return {name: weight.clone(memory_format=torch.contiguous_format) for name, weight in weights.items()}

    write_shards(map(stored, shards), len(shards), folder)


def ties_head(config: Any) -> bool:
    return any(getattr(part, "tie_word_embeddings", False) for part in (config, config.get_text_config()))
