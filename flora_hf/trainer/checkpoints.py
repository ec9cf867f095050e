"""Checkpoints: whether one is complete, which one to resume from, and reading its weights."""

import json
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors import safe_open
from torch import Tensor
from transformers.trainer import OPTIMIZER_NAME, TRAINER_STATE_NAME

from flora_hf.messages import format_bytes, logger
from flora_hf.optim.record import is_flora_state

_MARKER = "whole"  # the name of an empty file in a checkpoint


def list_checkpoints(folder: str | Path) -> list[Path]:
    """The checkpoints in `folder`, complete or not, oldest first."""
    found = [path for path in Path(folder).glob("checkpoint-*") if re.fullmatch(r"checkpoint-[0-9]+", path.name)]
    return sorted(found, key=lambda path: int(path.name.partition("-")[2]))


def is_complete(checkpoint: Path, needs_marker: bool) -> bool:
    """Whether saving ran to its end, and was not cut short by a kill or a full disk.

    `flora-hf train` marks each checkpoint once all processes have written their parts, so there the marker decides.
    In a user's script nobody does, so the file that the Trainer writes last must be readable.
    """
    if needs_marker:
        return (checkpoint / _MARKER).exists()
    try:
        json.loads((checkpoint / TRAINER_STATE_NAME).read_bytes())
    except (OSError, ValueError):
        return False
    return True


def mark_complete(checkpoint: Path) -> None:
    """Wait until the checkpoint's files are on the disk, so that a power cut cannot undo them, and then mark it."""
    for file in filter(Path.is_file, checkpoint.rglob("*")):
        with file.open("rb+") as written:
            os.fsync(written.fileno())
    (checkpoint / _MARKER).touch()


def mark_incomplete(checkpoint: Path) -> None:
    """Call this before overwriting or deleting a checkpoint, which may be interrupted."""
    (checkpoint / _MARKER).unlink(missing_ok=True)


def checkpoint_to_resume(output_dir: str, resume: str | bool | None) -> str | bool | None:
    """For `resume=True` the Trainer would take the last checkpoint. This takes the last complete one."""
    if resume is not True or not (found := list_checkpoints(output_dir)):
        return resume
    for path in reversed(found):
        if is_complete(path, needs_marker=False):
            return str(path)
        logger.warning(f"FLORA does not resume from {path}, whose saving was cut short.")
    raise ValueError(f"{output_dir} holds no complete checkpoint. Start without resume_from_checkpoint.")


def refuse_flora_checkpoint(output_dir: str, resume: str | bool | None) -> None:
    """Another optimizer would load our state, and fail in its first step with a KeyError."""
    checkpoint = next(reversed(list_checkpoints(output_dir)), None) if resume is True else resume
    if not checkpoint:
        return
    try:
        state = torch.load(Path(checkpoint) / OPTIMIZER_NAME, map_location="meta", weights_only=True, mmap=True)
    except Exception:  # then it is not our state, and the Trainer will say what is wrong with it
        return
    if is_flora_state(state):
        raise ValueError(
            f"{checkpoint} was trained with optim='flora', and another optimizer cannot resume from it. "
            "Set optim='flora', or start a new run from its weights."
        )


def weight_files(checkpoint: Path) -> dict[str, Path]:
    """For each weight's name, the file that holds it."""
    files = checkpoint.glob("model*.safetensors")
    return {name: file for file in files for name in safe_open(file, "pt").keys()}  # noqa: SIM118


def read_weight(file: Path, name: str) -> Tensor:
    """Opens the file for this weight alone, because what was read stays in memory until the file is closed."""
    with safe_open(file, "pt") as opened:
        return opened.get_tensor(name)


def weight_shapes(files: Mapping[str, Path]) -> dict[str, list[int]]:
    opened = {file: safe_open(file, "pt") for file in {*files.values()}}
    return {name: opened[file].get_slice(name).get_shape() for name, file in files.items()}


def free_space(folder: Path) -> int:
    """The bytes that are free on the disk of a folder, which need not exist yet."""
    return shutil.disk_usage(next(path for path in (folder, *folder.absolute().parents) if path.exists())).free


def check_space(folder: Path, parts: Mapping[str, int], advice: str = "", replaced: int = 0) -> None:
    """Refuse a run whose `parts` do not fit the disk. They take the place of `replaced` bytes."""
    if (needed := sum(parts.values())) > (free := free_space(folder)) + replaced:
        listed = ", ".join(f"{format_bytes(size)} for {name}" for name, size in parts.items() if size)
        raise ValueError(
            f"This run needs {format_bytes(needed)} in {folder} ({listed}), but the disk has {format_bytes(free)} "
            f"free. Free some space, or name another output_dir.{advice}"
        )
