"""Which checkpoint a Trainer may resume from, and what it holds."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor
from transformers.trainer import OPTIMIZER_NAME, TRAINER_STATE_NAME
from transformers.trainer_utils import get_last_checkpoint

from flora_hf.optim.figures import logger
from flora_hf.optim.state import is_flora_state


def whole_checkpoint(args: Any, resume: str | bool | None) -> str | bool | None:
    """For `resume=True` the Trainer takes the last checkpoint, even one that a kill or a full disk cut short."""
    if resume is not True:
        return resume
    found = [path for path in Path(args.output_dir).glob("checkpoint-*") if path.name.partition("-")[2].isdigit()]
    for path in sorted(found, key=lambda path: int(path.name.partition("-")[2]), reverse=True):
        if _is_whole(path):
            return str(path)
        logger.warning(f"FLORA does not resume from {path}, whose saving was cut short.")
    if found:
        raise ValueError(f"{args.output_dir} holds no whole checkpoint. Start without resume_from_checkpoint.")
    return resume


def _is_whole(checkpoint: Path) -> bool:
    try:
        json.loads((checkpoint / TRAINER_STATE_NAME).read_bytes())  # the Trainer writes this last
    except (OSError, ValueError):
        return False
    return True


def refuse_flora_checkpoint(args: Any, resume: str | bool | None) -> None:
    """Another optimizer would load our state, and fail in its first step with a KeyError."""
    if resume is True and Path(args.output_dir).is_dir():
        resume = get_last_checkpoint(args.output_dir)
    if not resume or resume is True:
        return
    try:
        state = torch.load(Path(resume) / OPTIMIZER_NAME, map_location="meta", weights_only=True, mmap=True)
    except Exception:  # not ours, so not ours to judge
        return
    if is_flora_state(state):
        raise ValueError(
            f"{resume} was trained with optim='flora', and another optimizer cannot resume from it. "
            "Set optim='flora', or start a new run from its weights."
        )


def weight_files(checkpoint: Path) -> dict[str, Path]:
    """The file that holds each name."""
    files = checkpoint.glob("model*.safetensors")
    return {name: file for file in files for name in safe_open(file, "pt").keys()}  # noqa: SIM118


def read_weight(file: Path, name: str) -> Tensor:
    """Opened for each weight, since what was read from a file stays in memory until it is closed."""
    with safe_open(file, "pt") as opened:
        return opened.get_tensor(name)


def refuse_missing(checkpoint: Path, missing: list[str]) -> None:
    if missing:
        raise ValueError(
            f"{checkpoint} holds nothing for {len(missing)} of the model's weights, such as {missing[0]!r}. "
            "Build the model as it was when saved, or load the folder with `from_pretrained` and start a new run."
        )
