"""A run's folder: whether a run may write to it, and which checkpoint it resumes from."""

import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from flora_hf.app.recipe.record import RUN_FILE, read_record
from flora_hf.messages import logger
from flora_hf.trainer.checkpoints import is_complete, list_checkpoints, mark_incomplete

RESULTS_FILE = "all_results.json"
PREDICTIONS_FILE = "generated_predictions.txt"
ROW_SCORES_FILE = "row_scores.json"
HISTORY_FILE = "trainer_state.json"
REPLIES_FILE = "replies.json"
HELD_OUT_FILE = "held_out.txt"
WEIGHT_FILES = ("model*.safetensors*", "adapter_*")
LOCK = ".lock"
OFFLOAD_PREFIX = ".offloaded-"
_OURS = (
    RUN_FILE, RESULTS_FILE, PREDICTIONS_FILE, ROW_SCORES_FILE, HISTORY_FILE, REPLIES_FILE, HELD_OUT_FILE, *WEIGHT_FILES,
)  # fmt: skip
# These settings do not change the weights that a run ends with, so they are not recorded and may change on resuming.
_FREE = re.compile(
    r"output_dir|overwrite_output_dir|resume_from_checkpoint|report_to|disable_tqdm|log_level.*|logging_.*|run_name"
    r"|save_total_limit|max_predict_samples|test_(file|dir)|num_beams|do_predict|local_rank|per_device_eval_batch_size"
    r"|trace_memory|num_replies|max_reply_length"
)
_NEVER_CHANGED = ("optim", "lora_rank", "task")


class RunFolder:
    def __init__(self, path: str, settings: Mapping[str, Any]) -> None:
        self.path = Path(path).expanduser()
        self.settings = {name: value for name, value in settings.items() if not _FREE.fullmatch(name)}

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
        if checkpoint is None or not is_complete(checkpoint, needs_marker=True):
            place = checkpoint or self.path
            raise ValueError(f"--resume_from_checkpoint {resume}: no complete checkpoint is in {place}.")
        if checkpoint.resolve().parent != self.path.resolve() and not self._is_empty():
            raise self._taken("holds other output than the checkpoint's run")
        earlier = record.settings if (record := read_record(checkpoint.parent)) else self.settings
        for name in _NEVER_CHANGED:
            if earlier.get(name) != self.settings.get(name):
                raise ValueError(
                    f"{checkpoint} was trained with {name}={earlier.get(name)}, and cannot resume with "
                    f"{name}={self.settings.get(name)}. Start a new run from it with --model_name_or_path."
                )
        return checkpoint

    def check_data(self, checkpoint: Path, digests: Mapping[str, str | None]) -> None:
        record = read_record(checkpoint.parent)
        changed = [name for name, old in record.data.items() if digests.get(name, old) != old] if record else []
        if changed and record and not record.changes(self.settings):
            raise ValueError(
                f"The {changed[0]} data has changed since {checkpoint} was saved, so resuming would repeat some rows "
                "and miss others. Put the earlier data back, start anew with --overwrite_output_dir, or train on from "
                f"those weights with --model_name_or_path {checkpoint} and another --output_dir."
            )
        if changed:
            logger.warning(f"The {changed[0]} data is not that of {checkpoint}. The run goes on at the same position.")

    def _refuse_unless_interrupted(self) -> None:
        if (record := read_record(self.path)) is None:
            raise self._taken("is not empty")
        if self._is_empty(RUN_FILE, "runs"):  # it failed before it saved anything, so other settings lose nothing
            return
        for name, (before, now) in record.changes(self.settings).items():
            raise self._taken(f"holds a run with {name}={before}, not {now}")
        if (self.path / RESULTS_FILE).exists():
            raise self._taken("holds a finished run")

    def _taken(self, reason: str) -> ValueError:
        return ValueError(f"{self.path} {reason}. Name another --output_dir, or pass --overwrite_output_dir.")

    def _is_empty(self, *ignored: str) -> bool:
        names = (path.name for path in self.path.glob("*") if not path.name.startswith(OFFLOAD_PREFIX))
        return {*names} <= {LOCK, f"{RUN_FILE}.partial", *ignored}

    @contextmanager
    def offload_folder(self) -> Iterator[Path]:
        """A temporary folder for weights on the disk. It is beside the checkpoints, since /tmp is often in memory."""
        self.path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=OFFLOAD_PREFIX, dir=self.path) as folder:
            yield Path(folder)

    @contextmanager
    def claimed(self, overwrite: bool, offload_folder: Path | None) -> Iterator[None]:
        """Lock the folder, and delete what a killed run left in it. With `overwrite`, delete the old run too."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(self.path / LOCK, timeout=0).acquire()
        except Timeout:
            raise ValueError(f"Another run is writing to {self.path}. Name another --output_dir.") from None
        with held:
            if overwrite:
                for checkpoint in self.checkpoints():
                    mark_incomplete(checkpoint)
                for file in [file for pattern in _OURS for file in self.path.glob(pattern)]:
                    file.unlink()
            self.remove_incomplete_checkpoints()
            for left in self.path.glob(f"{OFFLOAD_PREFIX}*"):
                if offload_folder is None or left.name != offload_folder.name:
                    shutil.rmtree(left)
            yield

    def checkpoints(self, complete: bool = True) -> list[Path]:
        """Oldest first."""
        return [path for path in list_checkpoints(self.path) if is_complete(path, needs_marker=True) == complete]

    def remove_incomplete_checkpoints(self) -> None:
        for checkpoint in self.checkpoints(complete=False):
            shutil.rmtree(checkpoint)

    def remove_old_checkpoints(self, keep: int, needed: set[str]) -> None:
        """Leave `keep` checkpoints, or more if more are `needed`."""
        spare = [path for path in self.checkpoints() if path.name not in needed]
        for old in spare[: max(0, len(spare) + len(needed) - keep)]:
            mark_incomplete(old)
            shutil.rmtree(old)
