"""`run.json`, the record of a run, and whether two runs' settings mean the same."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple

from transformers import TrainingArguments

from flora_hf.app.files.writing import write_json
from flora_hf.app.recipe.options import RunOptions
from flora_hf.app.tasks.options import DATA_PATHS
from flora_hf.app.tasks.registry import find_task
from flora_hf.compat import transformers as compat
from flora_hf.config import OptimArgs
from flora_hf.messages import parse_size

FORMAT_VERSION = 1
RUN_FILE = "run.json"
# A run may choose these if they are not set, so setting one to its default is not the same as leaving it out.
CHOOSABLE = ("learning_rate", "per_device_train_batch_size", "gradient_accumulation_steps", *compat.CHECKPOINTING)

Settings = Mapping[str, Any]


class RunRecord(NamedTuple):
    settings: Settings  # those from the config and the flags that shape the weights
    data: Mapping[str, str | None]  # a digest of each split that does
    chosen: Settings  # what the run chose for itself

    def write(self, folder: Path) -> None:
        write_json(folder / RUN_FILE, {"format_version": FORMAT_VERSION, **self._asdict()})

    def inherited(self, settings: Settings) -> dict[str, Any]:
        """What a run with `settings` takes over from this one: the choices that it leaves open, and the update rule."""
        given, chosen = compat.with_current_names(settings), compat.with_current_names(self.chosen)
        used = chosen.pop("optim_args", self.settings.get("optim_args"))
        kept = {name: value for name, value in chosen.items() if given.get(name) in (None, "fast")}
        if settings.get("optim") == self.settings.get("optim") == compat.NAME:
            named, now = (OptimArgs.parse(own.get("optim_args")) for own in (self.settings, settings))
            unnamed = {key: value for key, value in OptimArgs.parse(used).named if key not in named or key == "update"}
            kept |= {"optim_args": str(now.with_defaults(**unnamed))} if unnamed else {}
        return kept

    def changes(self, settings: Settings) -> dict[str, tuple[Any, Any]]:
        """How a run with `settings` would differ from this one."""
        return changed_settings(*({**own, **self.inherited(own)} for own in (self.settings, settings)))


def read_record(folder: Path) -> RunRecord | None:
    try:
        stored = json.loads((folder / RUN_FILE).read_text(encoding="utf-8"))
        version, settings = stored["format_version"], stored["settings"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise ValueError(f"{folder} was written by a later flora-hf (format {version}). Upgrade flora-hf.")
    if "chosen" in stored:
        return RunRecord(settings, stored["data"], stored["chosen"])
    # The first release recorded only the settings, and Adafactor was its only update rule.
    return RunRecord(settings, {}, with_rule(settings, "adafactor"))


def with_rule(settings: Settings, rule: str) -> dict[str, str]:
    """The setting `optim_args` with `rule` named in it, unless it names one. Empty for another optimizer."""
    if settings.get("optim") != compat.NAME:
        return {}
    return {"optim_args": str(OptimArgs.parse(settings.get("optim_args")).with_defaults(update=rule))}


def changed_settings(before: Settings, now: Settings) -> dict[str, tuple[Any, Any]]:
    """The old and the new value of each setting whose meaning differs. FLORA's options are compared one by one."""
    old, new = _meaning(before), _meaning(now)
    names = sorted(old.keys() | new.keys(), key=lambda name: (name != "optim", name))  # that one changes many others
    return {name: (old.get(name), new.get(name)) for name in names if old.get(name) != new.get(name)}


def _meaning(settings: Settings) -> dict[str, Any]:
    """The settings with their defaults filled in, and one spelling for each value."""
    kinds = TrainingArguments, RunOptions, find_task(settings.get("task", RunOptions.task)).Options
    defaults = {entry.name: entry.default for kind in kinds for entry in fields(kind) if entry.name not in CHOOSABLE}
    meaning: dict[str, Any] = defaults | compat.with_current_names(settings)
    for name in ("memory", "host_memory"):
        meaning[name] = meaning[name] if meaning[name] in (None, "auto") else parse_size(meaning[name])
    for name in (*DATA_PATHS, "model_name_or_path"):
        if paths := meaning.get(name):
            meaning[name] = os.path.normpath(paths) if isinstance(paths, str) else [*map(os.path.normpath, paths)]
    if meaning["optim"] != compat.NAME:
        return meaning
    config = OptimArgs.parse(meaning.pop("optim_args")).config
    options = asdict(config) | {"update": config.rule}
    # These two follow another option by default, so naming that value is the same as leaving them out.
    options["momentum_rank"] = None if config.momentum_rank == config.rank else config.momentum_rank
    options["the seed in optim_args"] = None if config.seed == meaning["seed"] else config.seed
    return options | meaning if meaning["do_train"] else meaning
