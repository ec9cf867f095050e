"""Writing a model's weights in transformers' format, a few blocks at a time, and checking those that are read."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor, nn
from transformers.utils import SAFE_WEIGHTS_INDEX_NAME, SAFE_WEIGHTS_NAME

from flora_hf.lean.blocks import block_of

ENTRY_FILES = SAFE_WEIGHTS_NAME, SAFE_WEIGHTS_INDEX_NAME  # transformers finds a model's weights by one of these


def shards_of(model: nn.Module, sizes: Mapping[str, int], most_bytes: int) -> list[list[str]]:
    """Divide the names of weights. A block stays in one shard, since the checkpoint may store several as one."""
    blocks = defaultdict(list)
    for name in sizes:
        blocks[block_of(model, name.rpartition(".")[0])[0]].append(name)
    shards: list[list[str]] = [[]]
    for block in blocks.values():
        if shards[-1] and sum(sizes[name] for name in (*shards[-1], *block)) > most_bytes:
            shards.append([])
        shards[-1] += block
    return shards


def write_shards(shards: Iterator[Mapping[str, Tensor]], count: int, folder: Path) -> None:
    for earlier in ENTRY_FILES:  # either would hide the new files
        (folder / earlier).unlink(missing_ok=True)
    files, size = dict[str, str](), 0
    for number in range(1, count + 1):
        file = f"model-{number:05}-of-{count:05}.safetensors" if count > 1 else SAFE_WEIGHTS_NAME
        weights = {name: weight.contiguous() for name, weight in next(shards).items()}
        save_file(weights, folder / file, metadata={"format": "pt"})
        files |= dict.fromkeys(weights, file)
        size += sum(weight.nbytes for weight in weights.values())
        del weights  # before the next are made
    if count > 1:
        index = {"metadata": {"total_size": size}, "weight_map": files}
        (folder / SAFE_WEIGHTS_INDEX_NAME).write_text(json.dumps(index, indent=2) + "\n", encoding="utf-8")


def refuse_missing(checkpoint: Path, missing: list[str]) -> None:
    if missing:
        raise ValueError(
            f"{checkpoint} holds nothing for {len(missing)} of the model's weights, such as {missing[0]!r}. "
            "Build the model as it was when saved, or load the folder with `from_pretrained` and start a new run."
        )


def check_shape(tensor: Tensor, shape: torch.Size, folder: Path) -> None:
    if shape != tensor.shape:
        raise ValueError(
            f"{folder} holds a weight of shape {tuple(shape)} where the model has {tuple(tensor.shape)}. "
            "Build the model as it was when saved."
        )
