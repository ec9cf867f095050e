"""Which checkpoint a Trainer may resume from."""

import json
from pathlib import Path
from typing import Any

import torch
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
