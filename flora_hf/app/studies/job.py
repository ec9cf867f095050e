"""One run of a sweep, in a process of its own, so that neither a crash nor a peak of memory reaches the next."""

import hashlib
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock

from flora_hf import __version__
from flora_hf.app.models.source import WEIGHT_FILES
from flora_hf.app.recipe.folder.run_files import HISTORY_FILE, RESULTS_FILE, ROW_SCORES_FILE
from flora_hf.app.recipe.folder.run_folder import LOCK
from flora_hf.app.studies.grid import Method, Point
from flora_hf.app.studies.results import Record, Stage
from flora_hf.app.tasks.options import SPLIT_NAMES
from flora_hf.config import FloraConfig

_PACKAGES = ("torch", "transformers", "accelerate", "peft", "galore-torch", "apollo-torch", "flora-opt")
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
_CONTROL_C_EXIT = 0xC000013A  # the status with which Windows ends a process that does not handle Ctrl-C
_INTERRUPTED = [_CONTROL_C_EXIT, *(status for number in _STOP_SIGNALS for status in (128 + number, -number))]
_NOT_IN_NAMES = ("do_predict", "optim_args", "allow_overlap", *SPLIT_NAMES[:2])  # of the folders


@dataclass(frozen=True)
class Job:
    method: Method
    stage: Stage
    point: Point
    seed: int
    command: list[str]  # after the interpreter's name
    settings: dict[str, Any]
    root: Path

    @property
    def title(self) -> str:
        values = (f"{name}={value}" for name, value in {**self.point, "seed": self.seed}.items())
        return f"{self.method.name}, {self.stage}, {', '.join(values)}"

    @property
    def folder(self) -> Path:
        """Named by the settings, so a trial shares it with the final run that goes on from its last checkpoint."""
        trained = {name: value for name, value in self.settings.items() if name not in _NOT_IN_NAMES}
        # Folders from before there was a choice of update rule were named without it, and must be found again.
        if options := re.sub(r",update=adafactor(?=,|$)", "", f",{self.settings.get('optim_args') or ''}")[1:]:
            trained["optim_args"] = options
        label = "-".join(["cost"] * (self.stage == "cost") + [*self.point.values(), f"seed{self.seed}"])
        # The shipped configs used to count steps where they now have `save_minutes`.
        former = {"eval_steps": 500.0, "save_steps": 500.0} | {k: v for k, v in trained.items() if k != "save_minutes"}
        parent = method_folder(self.root, self.method)
        own, earlier = (parent / _file_name(label, json.dumps(each, sort_keys=True)) for each in (trained, former))
        return earlier if "save_minutes" in trained and earlier.exists() else own

    @property
    def log(self) -> Path:
        return self.folder.with_name(f"{self.folder.name}.log")

    def run(self) -> Record:
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / LOCK):
            pass  # the child of a sweep that was killed may still be training
        own = self.folder / (RESULTS_FILE if self.stage != "trial" else "trial_results.json")
        if not own.exists() and not (self.folder / RESULTS_FILE).exists() and (error := self._launch()):
            return self._record("failed", error=error)
        if not own.exists():
            (self.folder / RESULTS_FILE).replace(own)  # which leaves the run open, to be resumed and tested
        results, history = _read(own), _read(self.folder / HISTORY_FILE).get("log_history", [])
        if self.stage == "final":  # the figures of training are those of the trial, which did it
            results |= _read(self.folder / "trial_results.json")
        curves = {
            name: [[entry["step"], round(entry[name], 4)] for entry in history if name in entry]
            for name in ("loss", "eval_loss")
        }
        rows = _read(self.folder / ROW_SCORES_FILE)
        by_row = {name: [round(x, 2) if isinstance(x, float) else x for x in values] for name, values in rows.items()}
        status = "diverged" if _diverged(results, curves) else "finished"
        return self._record(status, results=results, curves=curves, by_row=by_row)

    def free_disk(self, keep_model: bool) -> None:
        for checkpoint in self.folder.glob("checkpoint-*"):
            shutil.rmtree(checkpoint)
        for file in [] if keep_model else [file for pattern in WEIGHT_FILES for file in self.folder.glob(pattern)]:
            file.unlink()

    def _launch(self) -> str | None:
        """Return the error, if any."""
        if self.stage == "cost":  # a resumed run would measure only its second half
            shutil.rmtree(self.folder)
        command = [sys.executable, *self.command, "--output_dir", str(self.folder)]
        variables = os.environ | {"PYTHONIOENCODING": "utf-8"}  # on Windows, the log would be in a code page
        with self.log.open("a", encoding="utf-8") as log:
            status = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=variables).returncode
        if status in _INTERRUPTED:
            raise KeyboardInterrupt
        if status < 0:
            return f"Ended by signal {-status}{', as happens when memory runs out' * (status == -9)}."
        if status or not (self.folder / RESULTS_FILE).exists():
            lines = self.log.read_text(encoding="utf-8", errors="replace").strip().splitlines()
            return lines[-1][:500] if lines else f"Exit status {status}, and no {RESULTS_FILE}."
        return None

    def _record(self, status: Any, **outcome: Any) -> Record:
        versions = _versions()
        if config := flora_config(self.settings):
            versions["update"] = config.rule
        return Record(self.method.name, self.stage, self.point, self.seed, status, self.settings, versions, **outcome)


def flora_config(settings: dict[str, Any]) -> FloraConfig | None:
    """FLORA's options, or `None` if the run does not train with FLORA."""
    trains = settings["optim"] == "flora" and settings["do_train"]
    return FloraConfig.from_optim_args(settings.get("optim_args")) if trains else None


def method_folder(root: Path, method: Method) -> Path:
    return root / _file_name(method.name, method.name)


def _file_name(label: str, identity: str) -> str:
    readable = re.sub(r"[^a-z0-9.]+", "-", label.lower()).strip("-.")[:60]
    return f"{readable}-{hashlib.sha256(identity.encode()).hexdigest()[:8]}"


def _read(path: Path) -> dict[str, Any]:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def _diverged(results: dict[str, Any], curves: dict[str, list[list[Any]]]) -> bool:
    """True also if an earlier checkpoint was still sound, or if the loss is finite but most updates were skipped."""
    if results.get("flora_skipped_updates", 0) > results.get("train_steps", math.inf) / 2:
        return True
    losses = [results.get(name, 0) for name in ("train_loss", "eval_loss", "test_loss")]
    return not all(map(math.isfinite, losses + [loss for _, loss in curves["eval_loss"][-1:]]))


def _versions() -> dict[str, str]:
    device = torch.accelerator.current_accelerator(check_available=True)
    versions = {"device": device.type if device else f"cpu, {torch.get_num_threads()} threads", "flora-hf": __version__}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return versions
