"""A run's folder: whether a run may write to it, and which checkpoint it resumes from."""

import filecmp
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from flora_hf.app.models.source import PROCESSOR_FILES, VOCABULARY_FILES
from flora_hf.app.recipe.record import RUN_FILE, read_record, recorded
from flora_hf.messages import logger
from flora_hf.placement.offload.storage import close_stores_in
from flora_hf.trainer.checkpoints import is_complete, list_checkpoints, mark_incomplete

RESULTS_FILE = "all_results.json"
PREDICTIONS_FILE = "generated_predictions.txt"
ROW_SCORES_FILE = "row_scores.json"
HISTORY_FILE = "trainer_state.json"
REPLIES_FILE = "replies.json"
HELD_OUT_FILE = "held_out.txt"
REPLAY_FILE = "replayed_samples.json"
REFERENCE_FILE = "reference_log_probs.json"
WEIGHT_FILES = ("model*.safetensors*", "adapter_*")
LOCK = ".lock"
OFFLOAD_PREFIX = ".offloaded-"
_OURS = (
    RUN_FILE, RESULTS_FILE, PREDICTIONS_FILE, ROW_SCORES_FILE, HISTORY_FILE, REPLIES_FILE, HELD_OUT_FILE, REPLAY_FILE,
    REFERENCE_FILE, *WEIGHT_FILES,
)  # fmt: skip


class RunFolder:
    def __init__(self, path: str, settings: Mapping[str, Any]) -> None:
        self.path = Path(path).expanduser()
        self.settings = recorded(settings)

    def starting_point(self, resume: str | None, overwrite: bool) -> Path | None:
        """The checkpoint to resume from, if any. Raises if starting would overwrite something unasked."""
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
        return checkpoint

    def _refuse_unless_interrupted(self) -> None:
        if (record := read_record(self.path)) is None:
            raise self._taken("is not empty")
        if self._is_empty(RUN_FILE, "runs"):  # it failed before it saved anything, so other settings lose nothing
            return
        changes = [f"{name}={before}, not {now}" for name, (before, now) in record.changes(self.settings).items()]
        if (self.path / RESULTS_FILE).exists():
            more = f" To train on from it, pass --model_name_or_path {self.path} with that other --output_dir."
            raise self._taken("holds a finished run" + "".join(f" with {change}" for change in changes[:1]), more)
        if changes:
            more = " To go on from its checkpoint with the new value, pass --resume_from_checkpoint true."
            raise self._taken(f"holds a run with {changes[0]}", more * bool(self.checkpoints()))

    def _taken(self, reason: str, more: str = "") -> ValueError:
        return ValueError(f"{self.path} {reason}. Name another --output_dir, or pass --overwrite_output_dir.{more}")

    def _is_empty(self, *ignored: str) -> bool:
        names = (path.name for path in self.path.glob("*") if not path.name.startswith(OFFLOAD_PREFIX))
        # A run writes these two before its record, and again whenever it starts afresh.
        return {*names} <= {LOCK, f"{RUN_FILE}.partial", REPLAY_FILE, REFERENCE_FILE, *ignored}

    @contextmanager
    def offload_folder(self) -> Iterator[Path]:
        """A temporary folder for weights on the disk. It is beside the checkpoints, since /tmp is often in memory."""
        with tempfile.TemporaryDirectory(prefix=OFFLOAD_PREFIX, dir=self.path, ignore_cleanup_errors=True) as folder:
            try:
                yield Path(folder)
            finally:  # what an error's traceback still maps, Windows cannot delete, so the next run does
                close_stores_in(Path(folder))

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Lock the folder against other runs. If the run ends before it writes anything, no trace of it is left."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--output_dir {self.path} is a file. Name a folder.")
        created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(self.path / LOCK, timeout=0).acquire()
        except Timeout:
            raise ValueError(f"Another run is writing to {self.path}. Name another --output_dir.") from None
        try:
            with held:
                for left in self.path.glob(f"{OFFLOAD_PREFIX}*"):  # by a run that was killed
                    shutil.rmtree(left)
                yield
        finally:
            if self._is_empty():
                with suppress(OSError):
                    (self.path / LOCK).unlink(missing_ok=True)
                    for folder in created:
                        folder.rmdir()

    def clear(self, overwrite: bool) -> None:
        """Delete half-written checkpoints, and with `overwrite` the earlier run."""
        if overwrite:
            for checkpoint in self.checkpoints():
                mark_incomplete(checkpoint)
            # Those that an earlier run copied from its model would otherwise be read as the new model's.
            copied = (*PROCESSOR_FILES, *VOCABULARY_FILES) if (self.path / RUN_FILE).exists() else ()
            for file in {file for pattern in (*_OURS, *copied) for file in self.path.glob(pattern)}:
                file.unlink()
        self.remove_incomplete_checkpoints()

    def replaced_bytes(self) -> int:
        """The size of the checkpoints and the model that are here now, whose place this run's own will take."""
        files = [file for pattern in ("checkpoint-*/*", *WEIGHT_FILES) for file in self.path.glob(pattern)]
        return sum({(stat.st_ino or file): stat.st_size for file in files if (stat := file.stat())}.values())

    def unlink_shared_weights(self) -> None:
        """Call this before the model is saved, which must not write into the files of a checkpoint."""
        for file in self.path.glob("*.safetensors"):
            if file.stat().st_nlink > 1:
                file.unlink()

    def share_weights_with(self, checkpoint: Path) -> None:
        """Replace the checkpoint's weights by hard links to the final model's, where the two files are equal."""
        for file in self.path.glob("*.safetensors"):
            twin, link = checkpoint / file.name, checkpoint / f"{file.name}.link"
            if twin.is_file() and not twin.samefile(file) and filecmp.cmp(file, twin, shallow=False):
                try:
                    link.unlink(missing_ok=True)
                    link.hardlink_to(file)
                    with link.open("rb+") as written:  # the checkpoint is marked as complete
                        os.fsync(written.fileno())
                    link.replace(twin)
                except OSError as error:
                    logger.warning(
                        f"{checkpoint} holds a second copy of the model, since a link could not be made ({error}). "
                        "It is only needed to resume this run, so you may delete it."
                    )
                    return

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
