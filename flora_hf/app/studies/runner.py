"""The order of a sweep: for each method its trials, then its final runs; and last, time and memory."""

import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from flora_hf.app.files import paths
from flora_hf.app.recipe.folder.record import changed_settings, splitting_of_format_1, with_rule
from flora_hf.app.recipe.settings.options import AUTO, usual_values
from flora_hf.app.recipe.settings.reading import as_flags, layered, merge_settings
from flora_hf.app.studies.grid import Method, Point, Sweep
from flora_hf.app.studies.job import Job, flora_config, method_folder
from flora_hf.app.studies.results import Record, ResultFile, Stage
from flora_hf.app.tasks.chat.scoring import is_code
from flora_hf.app.tasks.data import check_files
from flora_hf.app.tasks.options import DATA_PATHS
from flora_hf.messages import logger

_OF_STAGE: dict[Stage, dict[str, str]] = {
    "trial": {"do_predict": "false"},
    "final": {},
    "cost": {"do_eval": "false", "do_predict": "false", "save_strategy": "no", "trace_memory": "true"},
}


@dataclass
class Runner:
    sweep: Sweep
    scripts: Path  # the folder in which methods' scripts lie
    root: Path
    file: ResultFile
    flags: list[str]  # from the command line, for every run
    retry: bool
    failures: list[Job] = field(default_factory=list)
    digest: Callable[[Path], str] = field(default_factory=lambda: cache(_digest))

    def job(self, method: Method, stage: Stage, point: Point, seed: int) -> Job:
        cost = method.cost if stage == "cost" and method.cost else {}
        layers = [method.settings, point, cost, _OF_STAGE[stage], {"seed": str(seed)}]
        flags = layered(as_flags(self.sweep.settings), self.flags, *map(as_flags, layers))
        try:
            recipe = merge_settings(self.sweep.config, flags, "in the sweep or on the command line")
            check_files(recipe.task)
            if is_code(metric := recipe.settings.get("metric")) and not any(str(metric) in flag for flag in self.flags):
                raise ValueError(f"only the command line may name code to run. Pass --metric {metric}.")
            if recipe.flora.config.update is None and method.name in self._on_adafactor:
                flags += as_flags(with_rule(recipe.settings, "adafactor"))
                recipe = merge_settings(self.sweep.config, flags, "in the sweep")
            if self._began_before_0_4:
                usual = usual_values(recipe.run.task)
                flags += as_flags({name: usual[name] for name in usual if recipe.settings.get(name) == AUTO})
                flags = [*as_flags(splitting_of_format_1(recipe.settings)), *flags]
                recipe = merge_settings(self.sweep.config, flags, "in the sweep")
        except ValueError as error:
            raise ValueError(f"Method {method.name!r}: {error}") from None
        program = [str(self.scripts / method.script)] if method.script else ["-m", "flora_hf", "train"]
        # A grid measures bad settings too. This is no setting of the job, so its folder keeps its name.
        command = [*program, str(self.sweep.config), "--keep_worse_weights=true", *flags]
        return Job(method, stage, point, seed, command, self._portable(recipe.settings, method), self.root)

    @cached_property
    def _on_adafactor(self) -> set[str]:
        """Methods that began before there was a choice of rule. They go on with it, so that their runs compare."""
        runs = [run for run in self.file.read().records if run.status != "failed" and "update" not in run.versions]
        return {run.method for run in runs if flora_config(run.settings)}

    @cached_property
    def _began_before_0_4(self) -> bool:
        """Then single rows were held out, and no config had `auto`. The sweep goes on so, and its runs compare."""
        return any(_held_out_single_rows(run) for run in self.file.read().records if run.status != "failed")

    def check(self) -> None:
        """Find every mistake that needs no model now, not hours into the sweep."""
        records = self.file.read().records
        for method in self.sweep.methods:
            for point in method.points:
                settings = self.job(method, "final", point, method.seeds[0]).settings
                sources = "validation_file", "validation_dir", "train_val_split", "dataset_name"
                if len(method.points) > 1 and not (settings["do_eval"] and any(map(settings.get, sources))):
                    raise ValueError(f"Method {method.name!r}: its grid needs validation data. Pass --validation_file.")
            self.job(method, "cost", method.points[0], method.seeds[0])
            for record in records:
                if record.method == method.name and record.point in method.points and record.status != "failed":
                    self._check_unchanged(record, self.job(method, record.stage, record.point, record.seed))

    def run(self, methods: Sequence[Method], stages: Collection[str]) -> None:
        self.root.mkdir(parents=True, exist_ok=True)
        self.file.write()
        for steps in (("trial", "final"), ("cost",)):
            for method in methods:
                try:
                    claim = FileLock(f"{method_folder(self.root, method)}.lock", timeout=0).acquire()
                except Timeout:
                    logger.info(f"{method.name}: left to the other process that is running it.")
                    continue
                with claim:
                    for stage in steps:
                        if stage in stages:
                            getattr(self, f"_run_{stage}s")(method)

    def _run_trials(self, method: Method) -> None:
        for point in method.points if len(method.points) > 1 else []:
            if self._run(self.job(method, "trial", point, method.seeds[0])):
                results = self.file.read()
                for trial in results.trials(method):
                    if trial is not results.best_trial(method) and trial.status != "failed":
                        self.job(method, "trial", trial.point, trial.seed).free_disk(keep_model=False)

    def _run_finals(self, method: Method) -> None:
        if (point := self.file.read().chosen(method)) is None:
            logger.info(f"{method.name}: no final run, as its trials have chosen nothing.")
            return
        for seed in method.seeds:
            if self._run(job := self.job(method, "final", point, seed)):
                job.free_disk(keep_model=True)

    def _run_costs(self, method: Method) -> None:
        if method.cost is not None and (point := self.file.read().chosen(method)) is not None:
            job = self.job(method, "cost", point, method.seeds[0])
            if job.settings["do_train"] and self._run(job):
                job.free_disk(keep_model=False)

    def _run(self, job: Job) -> bool:
        """Whether the job ran now, to its end."""
        earlier = self.file.read().find(job.method, job.stage, job.point, job.seed)
        if earlier is not None and not (self.retry and earlier.status == "failed"):
            self.failures += [job] * (earlier.status == "failed")
            return False
        logger.info(f"{job.title} ...")
        self.file.write(record := job.run())
        if record.status == "failed":
            self.failures.append(job)
            logger.warning(f"  failed: {record.error} See {job.log}")
            return False
        loss = record.results.get("eval_loss")
        logger.info(f"  {record.status}" + ("" if loss is None else f", validation loss {loss:.4f}"))
        return True

    def _check_unchanged(self, record: Record, job: Job) -> None:
        rule = with_rule(record.settings, record.versions.get("update", "adafactor"))
        splitting = splitting_of_format_1(record.settings) if _held_out_single_rows(record) else {}
        for name, (before, now) in changed_settings(record.settings | rule | splitting, job.settings).items():
            raise ValueError(
                f"{self.file.path} holds runs of {record.method!r} with {name}={before}, not {now}, which would "
                "not compare. Name another --results file, or give the changed method another name."
            )

    def _portable(self, settings: Mapping[str, Any], method: Method) -> dict[str, Any]:
        """Data is known by its content, so that results may move between folders and machines."""
        kept = {name: value for name, value in settings.items() if name != "output_dir"}
        kept |= {name: self._data_digest(name, kept[name]) for name in DATA_PATHS if kept.get(name)}
        return kept | ({"script": method.script} if method.script else {})

    def _data_digest(self, option: str, value: Any) -> str:
        split, _, kind = option.partition("_")
        named = [value] if isinstance(value, str) else value
        names, weights = zip(*map(paths.split_weight, named), strict=True)
        found = paths.expand(names, f"--{option}", split) if kind == "file" else [Path(value).expanduser()]
        digests = [self.digest(path) for path in found] + ([] if {*weights} == {1} else [str(weights)])
        return digests[0] if len(digests) == 1 else _text_digest("".join(digests))


def _text_digest(text: str) -> str:
    return f"sha256:{hashlib.sha256(text.encode(errors='surrogateescape')).hexdigest()[:16]}"


def _held_out_single_rows(run: Record) -> bool:
    """The first three releases did, and all of them called themselves 0.1.0."""
    return run.versions.get("flora-hf") == "0.1.0"


def _digest(path: Path) -> str:
    if path.is_dir():  # by names and sizes, since reading a large set of images takes long
        files = sorted(file for file in path.rglob("*") if file.is_file())
        return _text_digest("\n".join(f"{file.relative_to(path).as_posix()} {file.stat().st_size}" for file in files))
    with path.open("rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
