"""The weights in a checkpoint of a model with held weights. transformers cannot read these files, and finds no model.

Each `held-N.safetensors` has some blocks, under the model's own names. An ordinary tensor is stored as it is, and a
held one as `NAME:0`, `NAME:1`, ... for its parts, `NAME:signs` and `NAME:kept`. The metadata has the rest, as JSON.
"""

import json
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from flora_hf.messages import logger
from flora_hf.optim.layout import Layout
from flora_hf.placement.held.format import Format
from flora_hf.placement.held.homes import Home, OnDevice
from flora_hf.placement.held.weight import HeldWeight
from flora_hf.placement.offload.storage import Store
from flora_hf.placement.shards import ENTRY_FILES, write_shards

FORMAT_VERSION = 1
SHARD_BYTES = 2**27
_PATTERN = "held-*.safetensors"


def held_files(checkpoint: Path) -> list[Path]:
    return sorted(checkpoint.glob(_PATTERN))


def write_checkpoint(weights: Mapping[str, Tensor], shards: Sequence[Sequence[str]], folder: Path) -> None:
    for earlier in (*held_files(folder), *(folder / name for name in ENTRY_FILES)):
        earlier.unlink(missing_ok=True)
    for number, names in enumerate(shards, start=1):
        tensors, described = {}, dict[str, Any]()
        for name in names:
            if not isinstance(weight := weights[name], HeldWeight):
                tensors[name], described[name] = weight.detach(), None
                continue
            home, (bits, rank, layout) = weight.home, weight.home.format
            parts = [*enumerate(home.stored()), ("signs", home.signs), ("kept", home.kept)]
            tensors |= {f"{name}:{part}": values for part, values in parts if values is not None}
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
            *found, signs, kept = (opened.get_tensor(key) if key in stored else None for key in keys)
            parts = [part for part in found if part is not None]
            format = Format(entry["bits"], entry["rank"], Layout[entry["layout"]])
            like = torch.empty_like(parts[0], dtype=getattr(torch, entry["dtype"]), device="meta")
            home = OnDevice(format, like, torch.device("cpu"), parts)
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


def ordinary(stored: Tensor | Home, folder: Path) -> Tensor:
    """The values on the CPU. Those of a large table may not fit in memory, and go to a temporary file in `folder`."""

    def in_file(like: Tensor) -> Tensor:
        return Store(folder, [[like]]).storages[0][0].writable()

    if not isinstance(stored, Home):
        return stored.detach().cpu()
    return stored.read(in_file if stored.like.nbytes > SHARD_BYTES else None)


def unpack_checkpoint(checkpoint: str | Path) -> None:
    """Add an ordinary model's files to a checkpoint of a run with `weight_bits=8` or `hold_steps`.

    Such a checkpoint keeps the weights in a form that only a resumed run reads. Afterwards `from_pretrained` loads it
    too, and the run still resumes from it to the same bits. Any other folder is left as it is.

    Args:
        checkpoint: The folder. The new files take as much disk space as the model does.

    Example:
        unpack_checkpoint("outputs/run/checkpoint-500")
        model = AutoModelForCausalLM.from_pretrained("outputs/run/checkpoint-500")
    """
    if not (files := held_files(folder := Path(checkpoint))):
        return
    with FileLock(folder / ".lock"):  # each process of a run may ask
        if any((folder / name).exists() for name in ENTRY_FILES):
            return
        logger.info(f"{folder} keeps its weights as they were in training, so an ordinary model is added to it.")
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            shards = ({name: ordinary(stored, folder) for name, stored in read_checkpoint(file)} for file in files)
            write_shards(shards, len(files), Path(scratch))
            for file in sorted(Path(scratch).iterdir(), key=lambda file: file.name in ENTRY_FILES):
                file.replace(folder / file.name)
