"""Reads a sweep's file, which lists the methods to compare, each with its grid of settings and its seeds."""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flora_hf.app.files.configs import find_config, load_config
from flora_hf.messages import suggest

MAX_POINTS = 1000
_SWEEP_KEYS = ("title", "config", "settings", "grid", "seeds", "cost", "reference", "methods")
_METHOD_KEYS = ("title", "settings", "grid", "seeds", "cost", "paper", "headline", "script")
_MANAGED = ("output_dir", "overwrite_output_dir", "resume_from_checkpoint", "seed")

Point = dict[str, str]  # one value for each option of a grid


@dataclass(frozen=True)
class Method:
    """One of the training methods that a sweep compares."""

    name: str
    settings: dict[str, Any]
    grid: dict[str, list[str]]
    seeds: list[int]
    cost: dict[str, Any] | None  # extra settings of the run that measures time and memory, or None for no such run
    paper: dict[str, str]  # published figures to show in the table, by column title
    headline: bool  # whether the table across all sweeps shows this method
    script: str | None  # a script that runs in place of `flora-hf train`
    title: str | None = None  # shown in place of the name, under which results and folders are stored

    @property
    def points(self) -> list[Point]:
        return [dict(zip(self.grid, values, strict=True)) for values in itertools.product(*self.grid.values())]

    def sorted_numbers(self, option: str) -> list[float]:
        """Return the grid's values for `option` in ascending order, or an empty list if they are not all numbers."""
        try:
            return sorted(map(float, self.grid.get(option, [])))
        except ValueError:
            return []


@dataclass(frozen=True)
class Sweep:
    """The contents of a sweep's file. `config` and `settings` apply to all of its methods."""

    title: str
    config: Path
    settings: dict[str, Any]
    reference: str | None
    methods: list[Method]


def load_sweep(path: Path) -> Sweep:
    if not path.is_file():
        raise ValueError(f"The sweep {path} does not exist, or is not a file.")
    top = _mapping(load_config(path), str(path), _SWEEP_KEYS)
    for key in ("config", "methods"):
        if not top.get(key):
            raise ValueError(f"{path} has no `{key}`. A sweep names a recipe's `config` and at least one of `methods`.")
    methods = [_method(name, own, top, path) for name, own in _mapping(top["methods"], f"{path}: methods").items()]
    reference, names = top.get("reference"), [method.name for method in methods]
    if reference is not None and reference not in names:
        raise ValueError(f"{path}: the reference {reference!r} is not a method. {suggest(str(reference), names)}")
    config, settings = find_config(str(top["config"]), path.parent), _settings(top.get("settings"), f"{path}: settings")
    return Sweep(str(top.get("title") or path.stem), config, settings, reference, methods)


def _method(name: str, given: Any, top: dict[str, Any], path: Path) -> Method:
    where = f"{path}: method {name!r}"
    own = _mapping(given, where, _METHOD_KEYS)
    settings = _settings(own.get("settings"), f"{where}, settings")
    shared = {key: values for key, values in _settings(top.get("grid"), f"{path}: grid").items() if key not in settings}
    axes = _settings(own["grid"], f"{where}, grid") if "grid" in own else shared
    grid = {key: _values(values, f"{where}, grid of {key}") for key, values in axes.items()}
    if math.prod(map(len, grid.values())) > MAX_POINTS:
        raise ValueError(f"{where} has a grid of more than {MAX_POINTS:,} points. Use fewer values.")
    seeds = _values(own.get("seeds", top.get("seeds", "0")), f"{where}, seeds")
    if not all(seed.isdecimal() and int(seed) < 2**32 for seed in seeds):
        raise ValueError(f"{where}: seeds must be integers from 0 to 2**32 - 1, not {', '.join(seeds)}.")
    if (headline := str(own.get("headline", "false")).lower()) not in ("true", "false"):
        raise ValueError(f"{where}: headline must be true or false, not {own['headline']!r}.")
    if (script := own.get("script")) is not None and not (path.parent / str(script)).is_file():
        raise ValueError(f"{where}: the script {path.parent / str(script)} does not exist.")
    cost = _settings(top.get("cost"), f"{path}: cost") | _settings(own.get("cost"), f"{where}, cost")
    paper = {title: str(text) for title, text in _mapping(own.get("paper"), f"{where}, paper").items()}
    title = own.get("title") and str(own["title"])
    return Method(name, settings, grid, [*map(int, seeds)], cost or None, paper, headline == "true", script, title)


def _mapping(value: Any, where: str, known: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise ValueError(f"{where} must hold `name: value` pairs, not {str(value)[:40]!r}.")
    for key in value or {}:
        if known is not None and key not in known:
            raise ValueError(f"{where} has the unknown key {key!r}. {suggest(key, known)}")
    return value or {}


def _settings(value: Any, where: str) -> dict[str, Any]:
    settings = _mapping(value, where)
    refuse_managed(settings, where)
    return settings


def refuse_managed(names: Collection[str], where: str) -> None:
    """Raise an error if `names` has an option that the sweep sets by itself for each run."""
    for name in _MANAGED:
        if name in names:
            advice = "List them under `seeds`" if name == "seed" else "Remove it"
            raise ValueError(f"{where}: the sweep itself sets {name} for each run. {advice}.")


def _values(value: Any, where: str) -> list[str]:
    values = value if isinstance(value, list) else [value]
    if not values or not all(isinstance(item, str) for item in values) or len(set(values)) < len(values):
        raise ValueError(f"{where} must be a list of plain values that differ, not {str(value)[:60]}.")
    return values
