"""Recipe configs, as YAML or JSON. Values stay text until the argument parser gives each its option's type."""

import copy
import functools
import json
from collections import Counter
from itertools import chain, islice
from pathlib import Path
from typing import Any

import yaml

from flora_hf.app.files.text import TextFile
from flora_hf.messages import suggest

MAX_CONFIG_BYTES = 256 * 2**10
MAX_DEPTH = 16
MAX_VALUES = 10_000


def shipped_configs() -> dict[str, Path]:
    package = Path(__file__).parents[2]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"  # or a checkout
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(name: str, beside: Path = Path()) -> Path:
    shipped = shipped_configs()
    if (beside / name).is_file():
        return beside / name
    if name.removesuffix(".yaml") in shipped:
        return shipped[name.removesuffix(".yaml")]
    raise ValueError(f"{name!r} is neither a config file nor a shipped config. {suggest(name, shipped)}")


def load_config(path: Path, children: tuple[Path, ...] = ()) -> dict[str, Any]:
    """Return the settings in `path`, merged over those of the configs that it `extends`."""
    if path.resolve() in children or len(children) >= MAX_DEPTH:
        raise ValueError(f"{path}: `extends` runs in a circle, or through more than {MAX_DEPTH} configs.")
    own = _parse(path)
    parents = own.pop("extends", None) or []
    parents = parents if isinstance(parents, list) else [parents]
    settings: dict[str, Any] = {}
    for parent in dict.fromkeys(map(str, parents)):
        settings |= load_config(find_config(parent, path.parent), (*children, path.resolve()))
    return settings | own


def _parse(path: Path) -> dict[str, Any]:
    text = ""
    if path.stat().st_size <= MAX_CONFIG_BYTES:
        for _, line in TextFile(path).lines():
            if len(text := text + line) > MAX_CONFIG_BYTES:  # it may be compressed
                break
    if max(len(text), path.stat().st_size) > MAX_CONFIG_BYTES:
        raise ValueError(f"{path} is larger than {MAX_CONFIG_BYTES // 2**10} KiB, too large for a config.")
    return copy.deepcopy(_settings_in(text, path))


@functools.lru_cache(maxsize=64)  # a sweep reads the same few configs for each of its runs
def _settings_in(text: str, path: Path) -> dict[str, Any]:
    try:
        if path.suffix.lower() == ".json":  # YAML reads JSON, but neither its tabs nor its escaped emoji
            text = json.dumps(json.loads(text, object_pairs_hook=_mapping), ensure_ascii=False)
        settings = yaml.load(text, _TextLoader)
        _check_size(settings)
    except RecursionError:
        raise ValueError(f"{path} nests deeper than {MAX_DEPTH} levels.") from None
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        raise ValueError(f"{path}, line {mark.line + 1 if mark else 1}: not valid YAML ({problem}).") from None
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None
    if not isinstance(settings, dict):
        raise ValueError(f"{path} must hold `option: value` pairs.")
    return {key.strip().lower().replace("-", "_").replace(" ", "_"): value for key, value in settings.items()}


def _mapping(pairs: list[tuple[Any, Any]]) -> dict[str, Any]:
    if not all(isinstance(key, str) for key, _ in pairs):
        raise ValueError("has a key that is no name.")
    if twice := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise ValueError(f"sets {twice[0]!r} twice. Keep one.")
    return dict(pairs)


def _check_size(settings: Any) -> None:
    level, values = [settings], 0
    for _ in range(MAX_DEPTH + 1):
        parts = (one.values() if isinstance(one, dict) else one for one in level if isinstance(one, dict | list))
        level = list(islice(chain.from_iterable(parts), MAX_VALUES + 1))
        if (values := values + len(level)) > MAX_VALUES:
            raise ValueError(f"holds more than {MAX_VALUES:,} values, counting each use of an alias.")
    if level:
        raise RecursionError


class _TextLoader(yaml.SafeLoader):
    """Leaves numbers and booleans as they were typed, so that `007` and `no` stay text."""


for _tag in ("int", "float", "bool", "timestamp", "value", "merge"):
    _TextLoader.add_constructor(f"tag:yaml.org,2002:{_tag}", lambda _, node: node.value)
_TextLoader.add_constructor("tag:yaml.org,2002:map", lambda loader, node: _mapping(loader.construct_pairs(node)))
