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

from flora_hf.app.models.source import WEIGHT_FILES
from flora_hf.app.recipe.folder import run_files
from flora_hf.app.recipe.folder.record import RUN_FILE, RunRecord, read_record, recorded
from flora_hf.app.recipe.folder.run_files import BEFORE_RECORD, RESULTS_FILE
from flora_hf.messages import logger
from flora_hf.placement.offload.storage import close_stores_in
from flora_hf.trainer.checkpoints import is_complete, list_checkpoints, mark_incomplete

LOCK = ".lock"
OFFLOAD_PREFIX = ".offloaded-"
_SAVING = f"{OFFLOAD_PREFIX}model"  # the final model is written here first. What a killed run leaves is deleted too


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
        return {*names} <= {LOCK, *BEFORE_RECORD, *ignored}

    @contextmanager
    def offload_folder(self) -> Iterator[Path]:
        """A temporary folder for weights on the disk. It is beside the checkpoints, since /tmp is often in memory."""
        self.path.mkdir(parents=True, exist_ok=True)  # another process may be ahead of the one that claims it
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
            run_files.delete(run_files.written_by_run(self.path), self.path)
        self.remove_unfinished()

    def replaced_bytes(self) -> int:
        """The size of the checkpoints and the model that are here now, whose place this run's own will take."""
        files = [file for pattern in ("checkpoint-*/*", *WEIGHT_FILES) for file in self.path.glob(pattern)]
        return sum({(stat.st_ino or file): stat.st_size for file in files if (stat := file.stat())}.values())

    def write_record(self, record: RunRecord) -> None:
        """A run that goes on from a finished one takes over its model's files."""
        earlier = read_record(self.path)
        record._replace(files=earlier.files if earlier else ()).write(self.path)

    @contextmanager
    def replacing_model(self, writes: bool) -> Iterator[Path]:
        """Yield the folder in which to save the final model. That shows which files are the model's."""
        if writes:
            run_files.delete_model(self.path)
        yield self.path / _SAVING
        if writes:
            run_files.move_model(self.path / _SAVING, self.path)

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

    def remove_unfinished(self) -> None:
        """Delete the checkpoints and the final model whose saving was cut short."""
        run_files.delete([*self.checkpoints(complete=False), self.path / _SAVING], self.path)

    def remove_old_checkpoints(self, keep: int, needed: set[str]) -> None:
        """Leave `keep` checkpoints, or more if more are `needed`."""
        spare = [path for path in self.checkpoints() if path.name not in needed]
        for old in spare[: max(0, len(spare) + len(needed) - keep)]:
            mark_incomplete(old)
            shutil.rmtree(old)
