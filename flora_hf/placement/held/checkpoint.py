"""The weights in a checkpoint of a model with held weights. transformers cannot read these files, and finds no model.

Each `held-N.safetensors` has some blocks, under the model's own names. An ordinary tensor is stored as it is, and a
held one as `NAME:0`, `NAME:1`, ... for its parts, `NAME:signs` and `NAME:kept`. The metadata has the rest, as JSON.
"""

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from flora_hf.optim.layout import Layout
from flora_hf.placement.held.format import Format
from flora_hf.placement.held.homes import Home, OnDevice
from flora_hf.placement.held.weight import HeldWeight
from flora_hf.placement.shards import write_shards

FORMAT_VERSION = 1
_PATTERN = "held-*.safetensors"
_TRAINING_STATE = ("optimizer.pt", "scheduler.pt", "scaler.pt", "rng_state*.pth", "trainer_state.json", "whole")


def held_files(checkpoint: Path) -> list[Path]:
    return sorted(checkpoint.glob(_PATTERN))


def write_checkpoint(weights: Mapping[str, Tensor], shards: Sequence[Sequence[str]], folder: Path) -> None:
    for earlier in held_files(folder):
        earlier.unlink()
    for number, names in enumerate(shards, start=1):
        tensors, described = {}, dict[str, Any]()
        for name in names:
            if not isinstance(weight := weights[name], HeldWeight):
                tensors[name], described[name] = weight.detach(), None
                continue
            home, (bits, rank, layout) = weight.home, weight.home.format
            parts = {**dict(enumerate(home.stored())), "signs": home.signs, "kept": home.kept}
            tensors |= {f"{name}:{part}": values for part, values in parts.items() if values is not None}
            dtype = str(weight.dtype).removeprefix("torch.")
            described[name] = {"bits": bits, "rank": rank, "layout": layout.name, "dtype": dtype, "key": home.key}
        # In one entry, since safetensors writes several in any order.
        metadata = {"flora": json.dumps({"format_version": FORMAT_VERSION, "weights": described})}
        on_cpu = {name: values.cpu().contiguous() for name, values in tensors.items()}
        save_file(on_cpu, folder / _PATTERN.replace("*", f"{number:05}"), metadata)


def read_checkpoint(file: Path) -> Iterator[tuple[str, Tensor | Home]]:
    """Yield each weight of one file, mapped from it."""
    with safe_open(file, "pt") as opened:
        record, stored = json.loads(opened.metadata()["flora"]), set(opened.keys())
        if record["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"{file} has format version {record['format_version']}, but this release reads up to "
                f"{FORMAT_VERSION}. Upgrade flora-hf."
            )
        for name, entry in record["weights"].items():
            if entry is None:
                yield name, opened.get_tensor(name)
                continue
            keys = (f"{name}:{part}" for part in (0, 1, 2, "signs", "kept"))
            *parts, signs, kept = (opened.get_tensor(key) if key in stored else None for key in keys)
            format = Format(entry["bits"], entry["rank"], Layout[entry["layout"]])
            like = torch.empty_like(parts[0], dtype=getattr(torch, entry["dtype"]), device="meta")
            home = OnDevice(format, like, torch.device("cpu"), [part for part in parts if part is not None])
            home.signs, home.kept, home.key = signs, kept, entry["key"]
            yield name, home


def shape_of(stored: Tensor | Home) -> torch.Size:
    return (stored.like if isinstance(stored, Home) else stored).shape


def restore_as_stored(weight: Tensor, stored: Tensor | Home) -> bool:
    """Copy the parts of a held weight. Return False if the two are not held in the same format."""
    if not (isinstance(weight, HeldWeight) and isinstance(stored, Home) and weight.home.format == stored.format):
        return False
    home = weight.home
    for target, part in zip(home.stored(writable=True), stored.stored(), strict=True):
        target.copy_(part)
    small = (None if one is None else one.to(home.device, copy=True) for one in (stored.signs, stored.kept))
    home.signs, home.kept, home.key = *small, stored.key
    return True


def ordinary(stored: Tensor | Home) -> Tensor:
    return stored.read() if isinstance(stored, Home) else stored


def unpack_checkpoint(checkpoint: Path, folder: Path) -> None:
    """Write the checkpoint's model to a new folder as an ordinary one, with its configs and its tokenizer."""
    files = held_files(checkpoint)
    shutil.copytree(checkpoint, folder, ignore=shutil.ignore_patterns(_PATTERN, *_TRAINING_STATE), dirs_exist_ok=True)
    write_shards(({name: ordinary(one) for name, one in read_checkpoint(file)} for file in files), len(files), folder)
