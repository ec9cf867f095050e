"""The weights in a checkpoint of a model with held weights. transformers cannot read these files, and finds no model.

Each `held-N.safetensors` has some blocks, under the model's own names. An ordinary tensor is stored as it is, and a
held one as `NAME:0`, `NAME:1`, ... for its parts, `NAME:signs` and `NAME:kept`. The metadata has the rest, as JSON.
"""

import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from flora_hf.messages import format_bytes, logger
from flora_hf.optim.layout import Layout
from flora_hf.placement.held.format import Format
from flora_hf.placement.held.homes import Home, OnDevice
from flora_hf.placement.held.weight import HeldWeight
from flora_hf.placement.offload.storage import Store
from flora_hf.placement.shards import ENTRY_FILES, check_shape, refuse_missing, shards_of, write_shards
from flora_hf.placement.stand_in import LazyWeight

FORMAT_VERSION = 1
SHARD_BYTES = 2**27
_PATTERN = "held-*.safetensors"


def held_files(checkpoint: Path) -> list[Path]:
    return sorted(checkpoint.glob(_PATTERN))


def delete_held_files(folder: Path) -> None:
    """A resumed run prefers them to an ordinary model, so they must go when one is saved over them."""
    for file in held_files(folder):
        file.unlink()


def save_checkpoint(model: nn.Module, folder: Path) -> None:
    """For any module. A tied weight is written under the first of its names."""
    names = {weight: name for name, weight in reversed(model.state_dict(keep_vars=True).items())}
    weights = {name: weight for weight, name in reversed(names.items())}
    folder.mkdir(parents=True, exist_ok=True)
    write_checkpoint(
        weights, shards_of(model, {name: one.nbytes for name, one in weights.items()}, SHARD_BYTES), folder
    )


def write_checkpoint(weights: Mapping[str, Tensor], shards: Sequence[Sequence[str]], folder: Path) -> None:
    delete_held_files(folder)
    for earlier in ENTRY_FILES:
        (folder / earlier).unlink(missing_ok=True)
    for number, names in enumerate(shards, start=1):
        tensors, described = {}, dict[str, Any]()
        for name in names:
            if not isinstance(weight := weights[name], HeldWeight):
                tensors[name] = weight.fetched().cpu() if isinstance(weight, LazyWeight) else weight.detach()
                described[name] = None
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


@torch.no_grad()
def load_checkpoint(model: nn.Module, folder: Path) -> None:
    """A weight that the model holds in another format is converted."""
    targets, restored = model.state_dict(keep_vars=True), set()
    for name, stored in (entry for file in held_files(folder) for entry in read_checkpoint(file)):
        if (target := targets.get(name)) is not None:
            check_shape(target, _like(stored).shape, folder)
            if not _restore_as_stored(target, stored):
                target.copy_(ordinary(stored, folder))
            restored.add(target)
    refuse_missing(folder, [name for name, weight in model.named_parameters() if weight not in restored])


def _like(stored: Tensor | Home) -> Tensor:
    return stored.like if isinstance(stored, Home) else stored


def _restore_as_stored(weight: Tensor, stored: Tensor | Home) -> bool:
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
    if not (files := held_files(folder := Path(checkpoint))) or _has_model(folder):
        return
    with FileLock(folder / ".lock"):  # each process of a run may ask
        if _has_model(folder):
            return
        size = sum(_like(stored).nbytes for file in files for _, stored in read_checkpoint(file))
        if size > (free := shutil.disk_usage(folder).free):
            raise ValueError(
                f"Unpacking {folder} takes {format_bytes(size)}, but the disk has {format_bytes(free)} free."
            )
        logger.info(f"{folder} keeps its weights as they were in training, so an ordinary model is added to it.")
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            shards = ({name: ordinary(stored, folder) for name, stored in read_checkpoint(file)} for file in files)
            write_shards(shards, len(files), Path(scratch))
            for file in sorted(Path(scratch).iterdir(), key=lambda file: file.name in ENTRY_FILES):
                file.replace(folder / file.name)


def _has_model(folder: Path) -> bool:
    return any((folder / name).exists() for name in ENTRY_FILES)
