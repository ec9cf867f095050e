"""A run's folder: whose it is, and which of its checkpoints are whole."""

import json
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from flora_hf.app.files.writing import write_json
from flora_hf.config import as_released

logger = logging.getLogger("flora_hf")

FORMAT_VERSION = 1
RUN_FILE = "run.json"
RESULTS_FILE = "all_results.json"
PREDICTIONS_FILE = "generated_predictions.txt"
ROW_SCORES_FILE = "row_scores.json"
HISTORY_FILE = "trainer_state.json"
REPLIES_FILE = "replies.json"
HELD_OUT_FILE = "held_out.txt"
WEIGHT_FILES = ("model*.safetensors*", "adapter_*")
COMPLETE_MARKER = "whole"
LOCK = ".lock"
ROOM_PREFIX = ".offloaded-"
_OURS = (
    RUN_FILE, RESULTS_FILE, PREDICTIONS_FILE, ROW_SCORES_FILE, HISTORY_FILE, REPLIES_FILE, HELD_OUT_FILE, *WEIGHT_FILES,
)  # fmt: skip
# These do not change the weights that a run ends with.
_FREE = re.compile(
    r"output_dir|overwrite_output_dir|resume_from_checkpoint|report_to|disable_tqdm|log_level.*|logging_.*|run_name"
    r"|save_total_limit|max_predict_samples|test_(file|dir)|num_beams|do_predict|local_rank|per_device_eval_batch_size"
    r"|trace_memory|num_replies|max_reply_length"
)
_NEVER_CHANGED = ("optim", "lora_rank", "task")


class RunFolder:
    def __init__(self, path: str, settings: Mapping[str, Any]) -> None:
        self.path = Path(path)
        self.settings = {name: value for name, value in settings.items() if not _FREE.fullmatch(name)}
        self.data: dict[str, str | None] = {}  # a digest of each split that shapes the weights
        self.chosen: Mapping[str, Any] = {}  # what the run chose for itself
        self.room: Path | None = None

    def starting_point(self, resume: str | None, overwrite: bool) -> Path | None:
        """The checkpoint to resume from, if any. Raises if starting would overwrite something unasked."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--output_dir {self.path} is a file. Name a folder.")
        if resume is not None and resume.lower() != "false":
            if overwrite:
                raise ValueError("--resume_from_checkpoint and --overwrite_output_dir contradict each other. Drop one.")
            return self._asked_checkpoint(resume)
        model = Path(name).resolve() if (name := self.settings.get("model_name_or_path")) else None
        if overwrite and model and model.is_relative_to(self.path.resolve()) and model.exists():
            raise ValueError(
                f"The model {model} lies in --output_dir, which would be overwritten. Name another folder."
            )
        if overwrite or self._is_empty():
            return None
        self._refuse_unless_interrupted()
        return next(reversed(self.checkpoints()), None)

    def _asked_checkpoint(self, resume: str) -> Path:
        checkpoint = next(reversed(self.checkpoints()), None) if resume.lower() == "true" else Path(resume)
        if checkpoint is None or not (checkpoint / COMPLETE_MARKER).exists():
            raise ValueError(f"--resume_from_checkpoint {resume}: no whole checkpoint is in {checkpoint or self.path}.")
        if checkpoint.resolve().parent != self.path.resolve() and not self._is_empty():
            raise self._taken("holds other output than the checkpoint's run")
        earlier = read_record(checkpoint.parent).get("settings") or self.settings
        for name in _NEVER_CHANGED:
            if earlier.get(name) != self.settings.get(name):
                raise ValueError(
                    f"{checkpoint} was trained with {name}={earlier.get(name)}, and cannot resume with "
                    f"{name}={self.settings.get(name)}. Start a new run from it with --model_name_or_path."
                )
        return checkpoint

    def check_data(self, checkpoint: Path) -> None:
        record = read_record(checkpoint.parent)
        changed = [split for split, digest in record.get("data", {}).items() if self.data.get(split, digest) != digest]
        if changed and record["settings"] == self.settings:
            raise ValueError(
                f"The {changed[0]} data has changed since {checkpoint} was saved, so resuming would repeat some rows "
                "and miss others. Put the earlier data back, start anew with --overwrite_output_dir, or train on from "
                f"those weights with --model_name_or_path {checkpoint} and another --output_dir."
            )
        if changed:
            logger.warning(f"The {changed[0]} data is not that of {checkpoint}. The run goes on at the same position.")

    def _refuse_unless_interrupted(self) -> None:
        earlier = read_record(self.path).get("settings")
        if earlier is None:
            raise self._taken("is not empty")
        if self._is_empty(RUN_FILE, "runs"):  # it failed before it saved anything, so other settings lose nothing
            return
        before, now = as_released(earlier), as_released(self.settings)
        for name in sorted(before.keys() | now.keys()):
            if before.get(name) != now.get(name):
                raise self._taken(f"holds a run with {name}={earlier.get(name)}, not {self.settings.get(name)}")
        if (self.path / RESULTS_FILE).exists():
            raise self._taken("holds a finished run")

    def _taken(self, reason: str) -> ValueError:
        return ValueError(f"{self.path} {reason}. Name another --output_dir, or pass --overwrite_output_dir.")

    def _is_empty(self, *ignored: str) -> bool:
        names = (path.name for path in self.path.glob("*") if not path.name.startswith(ROOM_PREFIX))
        return {*names} <= {LOCK, f"{RUN_FILE}.partial", *ignored}

    @contextmanager
    def room_for_weights(self) -> Iterator[None]:
        """Sets `room`, for this run's time. It is beside the checkpoints, since the system's /tmp is often memory."""
        self.path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=ROOM_PREFIX, dir=self.path) as room:
            self.room = Path(room)
            yield

    @contextmanager
    def claimed(self, overwrite: bool) -> Iterator[None]:
        """Lock the folder and clear what would mislead: half-written checkpoints, and with `overwrite` the old run."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(self.path / LOCK, timeout=0).acquire()
        except Timeout:
            raise ValueError(f"Another run is writing to {self.path}. Name another --output_dir.") from None
        with held:
            if overwrite:
                for checkpoint in self.checkpoints():
                    remove_checkpoint(checkpoint)
                for file in [file for pattern in _OURS for file in self.path.glob(pattern)]:
                    file.unlink()
            self.remove_broken_checkpoints()
            for room in self.path.glob(f"{ROOM_PREFIX}*"):
                if self.room is None or room.name != self.room.name:  # a killed run has left it
                    shutil.rmtree(room)
            yield

    def record_start(self) -> None:
        record = {"settings": self.settings, "data": self.data, "chosen": self.chosen}
        write_json(self.path / RUN_FILE, {"format_version": FORMAT_VERSION, **record})

    def checkpoints(self, whole: bool = True) -> list[Path]:
        """Oldest first."""
        found = [path for path in self.path.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)]
        return sorted((path for path in found if (path / COMPLETE_MARKER).exists() == whole), key=_step)

    def remove_broken_checkpoints(self) -> None:
        for checkpoint in self.checkpoints(whole=False):
            shutil.rmtree(checkpoint)

    def seal(self, checkpoint: Path, keep: int | None, best: str | None) -> None:
        """Mark `checkpoint` as whole once it is on the disk, and only then delete older ones."""
        for file in checkpoint.rglob("*"):
            if file.is_file():
                with file.open("rb+") as written:
                    os.fsync(written.fileno())
        (checkpoint / COMPLETE_MARKER).touch()
        needed = {checkpoint.name, Path(best or checkpoint).name}
        spare = [path for path in self.checkpoints() if path.name not in needed]
        for old in spare[: max(0, len(spare) + len(needed) - keep)] if keep else []:
            remove_checkpoint(old)


def remove_checkpoint(checkpoint: Path) -> None:
    (checkpoint / COMPLETE_MARKER).unlink()
    shutil.rmtree(checkpoint)


def _step(checkpoint: Path) -> int:
    return int(checkpoint.name.rpartition("-")[2])


def read_record(folder: Path) -> dict[str, Any]:
    """Empty if there is none. Those of earlier releases lack `data` and `chosen`."""
    try:
        record = json.loads((folder / RUN_FILE).read_text(encoding="utf-8"))
        version, _ = record["format_version"], record["settings"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if version > FORMAT_VERSION:
        raise ValueError(f"{folder} was written by a later flora-hf (format {version}). Upgrade flora-hf.")
    return record
