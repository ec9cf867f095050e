"""Writing a model a few blocks at a time."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from torch import Tensor
from transformers.utils import SAFE_WEIGHTS_INDEX_NAME, SAFE_WEIGHTS_NAME

from flora_hf.app.files.writing import write_json
from flora_hf.app.weights.stored import StoredModel, Values
from flora_hf.compat.transformers import under_stored_names
from flora_hf.lean.blocks import block_of
from flora_hf.optim.rounding import round_into_, rounding_noise
from flora_hf.placement.offload.model import SHARD_BYTES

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
    shards, files, size = _shards(like, names), dict[str, str](), 0
    for number, shard in enumerate(shards, start=1):
        weights = under_stored_names(like.model, {name: values(name) for name in shard})
        weights |= like.ignored_weights() if number == len(shards) else {}
        file = f"model-{number:05}-of-{len(shards):05}.safetensors" if len(shards) > 1 else SAFE_WEIGHTS_NAME
        # Parts of one weight share their memory, which safetensors refuses.
        weights = {name: weight.clone(memory_format=torch.contiguous_format) for name, weight in weights.items()}
        save_file(weights, folder / file, metadata={"format": "pt"})
        files |= dict.fromkeys(weights, file)
        size += sum(weight.nbytes for weight in weights.values())
    if len(shards) > 1:
        write_json(folder / SAFE_WEIGHTS_INDEX_NAME, {"metadata": {"total_size": size}, "weight_map": files})


def ties_head(config: Any) -> bool:
    return any(getattr(part, "tie_word_embeddings", False) for part in (config, config.get_text_config()))


def _shards(like: StoredModel, names: Sequence[str]) -> list[list[str]]:
    """A block stays in one shard, since the checkpoint may store several of its weights as one."""
    blocks, tensors = defaultdict(list), like.model.state_dict()
    for name in names:
        blocks[block_of(like.model, name.rpartition(".")[0])[0]].append(name)
    shards: list[list[str]] = [[]]
    for block in blocks.values():
        if shards[-1] and sum(tensors[name].nbytes for name in (*shards[-1], *block)) > SHARD_BYTES:
            shards.append([])
        shards[-1] += block
    return shards
