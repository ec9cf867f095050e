"""`run.json`, the record of a run, and whether two runs' settings mean the same."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple

from transformers import TrainingArguments

from flora_hf.app.files.writing import write_json
from flora_hf.app.models import source
from flora_hf.app.recipe.settings.options import AUTO, MAY_BE_AUTO, UPLOADING, RunOptions
from flora_hf.app.tasks.options import DATA_PATHS, NO_COLUMN, NO_SPLIT, SPLITS
from flora_hf.app.tasks.registry import find_task
from flora_hf.compat import transformers as compat
from flora_hf.config import OptimArgs
from flora_hf.messages import parse_size

FORMAT_VERSION = 2
RUN_FILE = "run.json"
IMAGE_DIGEST = "images"  # among a record's digests, if the run had images
_BATCH = "per_device_train_batch_size", "gradient_accumulation_steps"
# A run may choose these if they are not set, so setting one to its default is not the same as leaving it out.
CHOOSABLE = ("learning_rate", *_BATCH, "micro_batch_tokens", *compat.CHECKPOINTING)
# These settings do not change the weights that a run ends with, so they are not recorded and may change on resuming.
_NOT_RECORDED = re.compile(
    r"output_dir|overwrite_output_dir|resume_from_checkpoint|report_to|disable_tqdm|log_level.*|logging_.*|run_name"
    r"|save_total_limit|max_predict_samples|test_(file|dir)|num_beams|do_predict|local_rank|per_device_eval_batch_size"
    rf"|trace_memory|num_replies|max_reply_length|metric|answer_pattern|general_file|test_split|{UPLOADING.pattern}"
    r"|keep_worse_weights"
)
FLORA_SEED = "the seed in optim_args"  # its name in a list of changes, where `seed` is the Trainer's
# A resumed run keeps these without being told. Reading a record of format 1 sets them to what its release did.
_KEPT = {"allow_overlap", "train_split", "validation_split", "as_causal_lm"}

Settings = Mapping[str, Any]


class RunRecord(NamedTuple):
    settings: Settings  # those from the config and the flags that shape the weights
    data: Mapping[str, str | None]  # digests of the training data, the validation data and the examples' format
    chosen: Settings  # what the run chose for itself
    processes: int | None = None  # records of earlier releases lack it
    # Fingerprints of the model that the run began with, and of those that earlier runs made that one from.
    bases: Sequence[Sequence[str]] = ()
    system_prompt: str | None = None  # the one that most training rows have
    files: Sequence[str] = ()  # those of the final model, inside the run's folder

    @property
    def model(self) -> str | None:
        """The model that the run began with."""
        return self.settings.get("model_name_or_path")

    @property
    def relative_lr(self) -> float | None:
        """The one that the run chose, if it did."""
        return self._chosen_flora_options().get("relative_lr")

    @property
    def has_images(self) -> bool:
        return IMAGE_DIGEST in self.data

    @property
    def reading(self) -> dict[str, Any]:
        """Settings under which its rows read as they did. Earlier releases left columns of images out."""
        has_option = hasattr(find_task(self.settings.get("task", RunOptions.task)).Options, "image_column")
        return {"image_column": NO_COLUMN} if has_option and not self.has_images else {}

    def write(self, folder: Path) -> None:
        write_json(folder / RUN_FILE, {"format_version": FORMAT_VERSION, **self._asdict()})

    def inherited(self, settings: Settings) -> dict[str, Any]:
        """Those of this run's choices that a run with `settings` leaves open, and so takes over."""
        given, chosen = compat.with_current_names(settings), compat.with_current_names(self.chosen)
        chosen.pop("optim_args", None)
        # `dtype: fast` asks for a choice as `auto` does, while `dtype: auto` keeps the stored one.
        given = {name: value for name, value in given.items() if not (name in MAY_BE_AUTO and value == AUTO)}
        still_open = {name: value for name, value in chosen.items() if given.get(name) in (None, "fast")}
        if settings.get("optim") == compat.OPTIM_NAME and (options := self._chosen_flora_options()):
            typed = OptimArgs.parse(settings.get("optim_args")).decided()
            still_open["optim_args"] = str(typed.with_defaults(**options))
        return still_open

    def kept(self, settings: Settings) -> dict[str, Any]:
        """Those of the options that a resumed run keeps which a run with `settings` leaves open."""
        left_open = [*(_KEPT - settings.keys()), *(name for name in MAY_BE_AUTO if settings.get(name) == AUTO)]
        return {name: self.settings[name] for name in left_open if name in self.settings}

    def _chosen_flora_options(self) -> dict[str, Any]:
        """Those that the run added to the user's, and the update rule, which a checkpoint keeps in any case."""
        if self.settings.get("optim") != compat.OPTIM_NAME:
            return {}
        typed = OptimArgs.parse(self.settings.get("optim_args")).decided()
        in_use = OptimArgs.parse(self.chosen["optim_args"]) if "optim_args" in self.chosen else typed
        return {name: value for name, value in in_use.named if name not in typed or name == "update"}

    def rows_per_step(self, processes: int) -> int:
        """`processes` counts only if the record does not say how many there were."""
        options = {**self.settings, **self.chosen}
        micro_batch, accumulation = (options.get(name, getattr(TrainingArguments, name)) for name in _BATCH)
        return micro_batch * accumulation * (self.processes or processes)

    def changes(self, settings: Settings) -> dict[str, tuple[Any, Any]]:
        """How a run with `settings` would differ from this one."""
        now = recorded(settings) | self.kept(settings)
        return changed_settings(*({**own, **self.inherited(own)} for own in (self.settings, now)))


def recorded(settings: Settings) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if not _NOT_RECORDED.fullmatch(name)}


def read_record(folder: Path) -> RunRecord | None:
    try:
        stored = json.loads((folder / RUN_FILE).read_text(encoding="utf-8"))
        version, _ = stored["format_version"], stored["settings"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise ValueError(f"{folder} was written by a later flora-hf (format {version}). Upgrade flora-hf.")
    if version == 1:
        stored = _from_format_1(stored, folder)
    return RunRecord(**{name: stored[name] for name in RunRecord._fields if name in stored})


def _from_format_1(stored: dict[str, Any], folder: Path) -> dict[str, Any]:
    settings = stored["settings"]
    # The first release recorded only the settings, and Adafactor was its only update rule.
    first = {"data": {}, "chosen": with_rule(settings, "adafactor")}
    files = source.saved_files(folder, settings.get("model_name_or_path")) if settings.get("do_train") else []
    settings = recorded(settings) | splitting_of_format_1(settings)
    if not stored.get("text_only"):  # the first two releases knew no multimodal models
        settings["as_causal_lm"] = True
    return first | stored | {"settings": settings, "files": files}


def splitting_of_format_1(settings: Settings) -> dict[str, Any]:
    """The options that give the splits of a release which held out single rows, and took a file in place of a split."""
    if not find_task(settings.get("task", RunOptions.task)).reads_text:
        return {"train_split": NO_SPLIT} if settings.get("dataset_name") and settings.get("train_dir") else {}
    on_hub = {f"{split}_split": NO_SPLIT if settings.get(f"{split}_file") else split for split in SPLITS[:2]}
    return {"allow_overlap": True} | (on_hub if settings.get("dataset_name") else {})


def with_rule(settings: Settings, rule: str) -> dict[str, str]:
    """The setting `optim_args` with `rule` named in it, unless it names one. Empty for another optimizer."""
    if settings.get("optim") != compat.OPTIM_NAME:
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
    del meaning["save_minutes"]
    if not (meaning["load_best_model_at_end"] and meaning["eval_strategy"] == "steps"):
        del meaning["eval_steps"], meaning["save_steps"]  # only the choice of the best checkpoint depends on them
    for name in ("memory", "host_memory"):
        meaning[name] = meaning[name] if meaning[name] in (None, "auto") else parse_size(meaning[name])
    for name in (*DATA_PATHS, "model_name_or_path", "replay_file"):
        if paths := meaning.get(name):
            meaning[name] = os.path.normpath(paths) if isinstance(paths, str) else [*map(os.path.normpath, paths)]
    if meaning["optim"] != compat.OPTIM_NAME:
        return meaning
    config = OptimArgs.parse(meaning.pop("optim_args")).config
    options = asdict(config) | {"update": config.rule}
    # These two follow another option by default, so naming that value is the same as leaving them out.
    options["momentum_rank"] = None if config.momentum_rank == config.rank else config.momentum_rank
    options[FLORA_SEED] = None if config.seed == meaning["seed"] else config.seed
    return options | meaning if meaning["do_train"] else meaning
