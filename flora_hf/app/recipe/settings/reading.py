"""Reading a config and the flags, which is the first stage of a run."""

import argparse
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, make_dataclass, replace
from functools import cache, cached_property, reduce, wraps
from operator import or_
from pathlib import Path
from types import MappingProxyType, SimpleNamespace
from typing import Any, NoReturn

import torch
from transformers import HfArgumentParser, TrainingArguments

from flora_hf.app.files.configs import load_config
from flora_hf.app.recipe.settings.options import AUTO, MAY_BE_AUTO, UPLOADING, RunOptions
from flora_hf.app.tasks.chat.scoring import is_code
from flora_hf.app.tasks.options import DATA_PATHS, SPLIT_NAMES, DataOptions
from flora_hf.app.tasks.registry import TASKS, find_task
from flora_hf.compat.transformers import CHECKPOINTING, OPTIM_NAME, checkpointing_option, with_current_names
from flora_hf.config import FloraConfig, OptimArgs
from flora_hf.messages import logger, suggest

_HUB = ("dataset_name", "dataset_config_name", "dataset_revision", "streaming", *SPLIT_NAMES)
_DEFAULTS = {"do_train": "true", "do_eval": "true", "do_predict": "true", "optim": "flora", "label_names": ["labels"]}


@dataclass(frozen=True)
class Recipe:
    """What the config and the flags ask for."""

    run: RunOptions
    task: DataOptions
    settings: Mapping[str, Any]  # everything that was set, for those two or for the Trainer

    @cached_property
    def flora(self) -> OptimArgs:
        """FLORA's options. With another optimizer, `optim_args` is not ours and this is empty."""
        return OptimArgs.parse(self.settings.get("optim_args") if self.settings["optim"] == OPTIM_NAME else None)

    @property
    def training(self) -> dict[str, Any]:
        """The keyword arguments of `TrainingArguments` that are known before any data is read."""
        training = with_current_names(taken_by(TrainingArguments, self.settings))
        training = {name: value for name, value in training.items() if not UPLOADING.fullmatch(name)}
        targets = training.get("optim_target_modules")
        if training["optim"] != OPTIM_NAME and targets and re.fullmatch(r"[\w.|]+", targets):
            training["optim_target_modules"] = targets.split("|")  # the Trainer matches a string against full names
        if self.settings.get("streaming"):  # or else one process would read for all, and need rows of one length
            training.setdefault("accelerator_config", {"dispatch_batches": False})
        return training if torch.accelerator.is_available() else {"use_cpu": True} | training

    @cached_property
    def args(self) -> Any:
        """`training` with the Trainer's defaults, for reading an option before `TrainingArguments` is built."""
        return SimpleNamespace(**{entry.name: entry.default for entry in fields(TrainingArguments)} | self.training)

    @property
    def trains_with_flora(self) -> bool:
        return bool(self.args.optim == OPTIM_NAME and self.args.do_train)

    def with_settings(self, more: Mapping[str, Any]) -> "Recipe":
        run, task = replace(self.run, **taken_by(RunOptions, more)), replace(self.task, **taken_by(self.task, more))
        return Recipe(run, task, MappingProxyType({**self.settings, **more}))

    def args_with(self, *choices: Mapping[str, Any]) -> Any:
        """The effective arguments: `args` and the run's own options, overruled by each of `choices` in turn."""
        return SimpleNamespace(**reduce(or_, map(dict, choices), vars(self.args) | vars(self.run)))

    def flora_with(self, chosen: Mapping[str, Any]) -> OptimArgs:
        """FLORA's options after the run's choices, which include those that the user named."""
        return OptimArgs.parse(chosen["optim_args"]) if "optim_args" in chosen else self.flora

    def args_on(self, processes: Any) -> Any:
        """`args` with what `TrainingArguments` would say of the machine. `processes` is accelerate's state."""
        gpus = torch.cuda.device_count() if processes.num_processes == 1 and processes.device.type == "cuda" else 1
        return self.args_with({"device": processes.device, "world_size": processes.num_processes, "n_gpu": gpus})

    @property
    def data_seed(self) -> int:
        return self.args.seed if self.args.data_seed is None else self.args.data_seed

    @property
    def groups_by_length(self) -> bool:
        return self.settings.get("train_sampling_strategy") == "group_by_length"


@cache
def _options_of_any_task() -> type:
    """A config may set options of other tasks too, as it does when --task overrules it."""
    merged = {entry.name: entry for name in TASKS for entry in fields(find_task(name).Options)}
    entries = [
        (name, str if name in DATA_PATHS else own.type, field(default=own.default, metadata=own.metadata))
        for name, own in merged.items()
    ]
    return make_dataclass("TaskOptions", entries)


class _AddPaths(argparse.Action):
    """A repeated flag adds to the earlier ones. One path stays a string, as it stands in the records of runs."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        earlier = getattr(namespace, self.dest)
        paths = [*([earlier] if isinstance(earlier, str) else earlier if isinstance(earlier, list) else []), *values]
        setattr(namespace, self.dest, paths[0] if len(paths) == 1 else paths)


def _or_auto(kind: Callable[[str], Any]) -> Callable[[str], Any]:
    return wraps(kind, updated=())(lambda text: AUTO if text == AUTO else kind(text))


class Parser(HfArgumentParser):
    def __init__(self) -> None:
        kinds = RunOptions, _options_of_any_task(), TrainingArguments
        super().__init__(kinds, prog="flora-hf train CONFIG", allow_abbrev=False)

    def add_argument(self, *names: str, **options: Any) -> Any:
        if names[0].lstrip("-") in DATA_PATHS:
            options |= {"action": _AddPaths, "nargs": "+"}
        if names[0].lstrip("-") in MAY_BE_AUTO:
            options["type"] = _or_auto(options["type"])
        newer, older = CHECKPOINTING
        if older in names[0] and checkpointing_option() == older:  # the manual's flag works in older versions too
            names += tuple(name.replace(older, newer) for name in names if older in name)
        return super().add_argument(*names, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(message.partition(" (choose from")[0] if len(message) > 300 else message)

    def given(self, arguments: Sequence[str], origin: str) -> dict[str, Any]:
        """Only the options that `arguments` set, with their types."""
        unset = argparse.Namespace(**{action.dest: _UNSET for action in self._actions})
        try:
            parsed, unknown = self.parse_known_args(arguments, unset)
        except ValueError as error:
            raise ValueError(f"Bad value {origin}: {error}") from None
        if unknown:
            name = unknown[0].lstrip("-").partition("=")[0]
            known = [entry.name for kind in self.dataclass_types for entry in fields(kind) if entry.init]
            raise ValueError(f"Unknown option {name!r} {origin}. {_suggest_option(name, known)}")
        return {name: value for name, value in vars(parsed).items() if value is not _UNSET}


_UNSET = object()
_parser = cache(Parser)


def merge_settings(config: Path, flags: Sequence[str], origin: str) -> Recipe:
    """Read the config, and let `flags` overrule it. `origin` says in error messages where the flags come from."""
    configured = typed_settings(as_flags(_DEFAULTS | load_config(config)), f"in {config}")
    if is_code(metric := configured.get("metric")):
        raise ValueError(f"{config} names code to run, which only the command line may. Pass --metric {metric}.")
    return recipe_of(configured, typed_settings(flags, origin), config.stem)


def typed_settings(flags: Sequence[str], origin: str) -> dict[str, Any]:
    return _parser().given(flags, origin)


def recipe_of(configured: dict[str, Any], flagged: dict[str, Any], name: str) -> Recipe:
    """`name` is that of the config, and gives the output folder its default."""
    settings = _without_overruled(configured, flagged) | flagged
    settings.setdefault("output_dir", f"outputs/{name}{'' if settings['do_train'] else '-untrained'}")
    if not settings.get("streaming"):
        settings.pop("streaming", None)  # off means the same as absent, and a sweep names its folders by the settings
    elif settings["do_train"] and settings.get("max_steps", 0) < 1:
        raise ValueError("A stream has no known length, so --streaming needs --max_steps.")
    if not settings["do_eval"]:
        settings |= {"eval_strategy": "no", "load_best_model_at_end": False}

    run = RunOptions(**taken_by(RunOptions, settings))
    task = _task_options(run, settings)
    if foreign := sorted(taken_by(_options_of_any_task(), flagged).keys() - vars(task).keys()):
        logger.warning(f"The task {run.task} does not read --{foreign[0]}. It is ignored.")
    for key in ("learning_rate", "base_learning_rate", "per_device_train_batch_size", "per_device_eval_batch_size",
                "gradient_accumulation_steps", "num_train_epochs"):  # fmt: skip
        if settings.get(key) != AUTO and not 0 < settings.get(key, 1) < float("inf"):
            raise ValueError(f"{key} must be above 0, not {settings[key]}.")
    recipe = Recipe(run, task, MappingProxyType(settings))
    _check_relative_lr(recipe)
    return recipe


def _check_relative_lr(recipe: Recipe) -> None:
    rate = recipe.flora.config.relative_lr
    for name in ("learning_rate", "lora_rank"):
        if rate and (value := recipe.settings.get(name)):
            raise ValueError(f"{name}={value} cannot go with relative_lr={rate} in optim_args. Drop one.")


def taken_by(kind: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `settings` that are fields of the dataclass `kind`, and do not wait for the run to choose a number."""
    names = {entry.name for entry in fields(kind)} - {name for name in MAY_BE_AUTO if settings.get(name) == AUTO}
    return {name: value for name, value in settings.items() if name in names}


def _task_options(run: RunOptions, settings: dict[str, Any]) -> DataOptions:
    task = find_task(run.task)
    if run.model_type and not (task.reads_text and run.tokenizer_name):
        raise ValueError(f"model_type={run.model_type} needs a task on text, and a tokenizer_name.")
    own = taken_by(task.Options, settings)
    if run.micro_batch_tokens and not task.predicts_tokens:
        raise ValueError(
            f"The task {run.task} does not pack rows, so it takes no --micro_batch_tokens. "
            "Use --per_device_train_batch_size."
        )
    if run.replay_file and not task.predicts_tokens:
        raise ValueError(f"--replay_file is for the tasks chat and language-modeling, and not {run.task}. Drop it.")
    if "replay_ratio" in settings and not run.replay_file:
        raise ValueError("--replay_ratio has no effect without rows to replay. Add --replay_file FILE, or self.")
    for name in DATA_PATHS:
        if settings.get(name) and name not in own:
            flag = task.Options.flag_of(name.partition("_")[0])
            raise ValueError(f"The task {run.task} does not read --{name}. Use {flag}, or another --task.")
    return task.Options(**own)


def _without_overruled(configured: dict[str, Any], flagged: dict[str, Any]) -> dict[str, Any]:
    """Drop what the config says about things that the command line has settled otherwise."""
    dropped: list[str] = []
    if any(name in flagged for name in DATA_PATHS):
        dropped += _HUB
    if "dataset_name" in flagged:
        dropped += (*DATA_PATHS, *_HUB)
    if "validation_dir" in flagged:
        dropped.append("train_val_split")
    if "model_name_or_path" in flagged:
        dropped.append("model_type")
    if flagged.get("optim", configured["optim"]) != configured["optim"]:
        dropped += ("optim_args", "optim_target_modules")
    if "no" in (flagged.get("save_strategy"), flagged.get("eval_strategy")):
        dropped.append("load_best_model_at_end")
    kept = {name: value for name, value in configured.items() if name not in dropped}
    # Keeping the best checkpoint needs the two in step, so one flag moves both.
    for one, other in (("eval", "save"), ("save", "eval")) if kept.get("load_best_model_at_end") else ():
        for kind in ("steps", "strategy"):
            if f"{one}_{kind}" in flagged:
                kept[f"{other}_{kind}"] = flagged[f"{one}_{kind}"]
    return kept


def layered(*layers: Sequence[str]) -> list[str]:
    """Join lists of flags so that each overrules those before it. Simply joined, their data paths would add up."""
    flags: list[str] = []
    for layer in layers:
        named = {_option_of(flag) for flag in layer} & {*DATA_PATHS}
        kept, option = [], None
        for flag in flags:
            option = _option_of(flag) or option  # a value belongs to the flag before it
            kept += [flag] * (option not in named)
        flags = [*kept, *layer]
    return flags


def _option_of(flag: str) -> str | None:
    return flag[2:].partition("=")[0].replace("-", "_") if flag.startswith("--") else None


def as_flags(config: dict[str, Any]) -> list[str]:
    flags: list[str] = []
    for name, value in config.items():
        if name == "train_file" and isinstance(value, dict | list):  # YAML reads `FILE: 3` as a mapping
            flags += [f"--{name}={source}" for source in _sources(value)]
        elif isinstance(value, dict) and name == "optim_args":
            flags.append(f"--{name}=" + ",".join(f"{key}={_option_text(item)}" for key, item in value.items()))
        elif isinstance(value, dict):
            flags.append(f"--{name}={json.dumps(_typed(value))}")
        elif isinstance(value, list) and name == "optim_target_modules":
            flags.append(f"--{name}={_option_text(value)}")
        elif isinstance(value, list):
            flags += [f"--{name}", *map(str, value)] if value else []
        elif value is not None:
            flags.append(f"--{name}={value}")
    return flags


def _sources(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [f"{path}:{weight}" for path, weight in value.items()]
    return [source for item in value for source in _sources(item)] if isinstance(value, list) else [str(value)]


def _option_text(value: Any) -> str:
    return "|".join(map(str, value)) if isinstance(value, list) else str(value)


def _typed(value: Any) -> Any:
    """Values inside a mapping have no option to give them a type."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    try:
        return value if value is None else json.loads(value.lower())
    except ValueError:
        return value


def _suggest_option(name: str, known: list[str]) -> str:
    if name in {entry.name for entry in fields(FloraConfig)}:
        return f"FLORA's options go into optim_args, as in --optim_args {name}=..."
    advice = suggest(name, known)
    return advice if advice.startswith("Did") else "`flora-hf train --help` lists the options."
