"""Recipe configs, as YAML or JSON. Values stay text until the argument parser gives each its option's type."""

import copy
import functools
import json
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
        parser = _ConfigParser(path)
        settings = parser.parse_json(text) if path.suffix.lower() == ".json" else parser.parse_yaml(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", error)
        raise ValueError(f"{path}, line {mark.line + 1 if mark else 1}: not valid YAML ({problem}).") from None
    if not isinstance(settings, dict):
        raise ValueError(f"{path} must hold `option: value` pairs.")
    return {key.strip().lower().replace("-", "_").replace(" ", "_"): value for key, value in settings.items()}


class _ConfigParser:
    """Builds plain values of limited depth and number. It calls no YAML constructor, so no tag can run code."""

    def __init__(self, path: Path) -> None:
        self.path, self.values = path, 0

    def parse_json(self, text: str) -> Any:
        try:
            return self.parse_yaml(json.dumps(json.loads(text, object_pairs_hook=self._mapping), ensure_ascii=False))
        except RecursionError:
            raise self._too_deep() from None

    def parse_yaml(self, text: str) -> Any:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):  # before composing, which recurses
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise self._too_deep()
            if (tag := getattr(event, "tag", None)) not in (None, "!", *_PLAIN_TAGS):
                raise ValueError(f"{self.path}: the tag {tag!r} is not allowed. A config holds plain values.")
        return self._build(yaml.compose(text, yaml.SafeLoader), 0)

    def _build(self, node: yaml.Node | None, depth: int) -> Any:
        self.values += 1
        if depth > MAX_DEPTH:
            raise self._too_deep()
        if self.values > MAX_VALUES:
            raise ValueError(f"{self.path} holds more than {MAX_VALUES:,} values, counting each use of an alias.")
        if isinstance(node, yaml.SequenceNode):
            return [self._build(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            pairs = [(str(self._build(key, depth + 1)), self._build(value, depth + 1)) for key, value in node.value]
            return self._mapping(pairs)
        return None if node is None or node.tag.endswith(":null") else node.value

    def _mapping(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for key, value in pairs:
            if key in mapping:
                raise ValueError(f"{self.path} sets {key!r} twice. Keep one.")
            mapping[key] = value
        return mapping

    def _too_deep(self) -> ValueError:
        return ValueError(f"{self.path} nests deeper than {MAX_DEPTH} levels.")


_PLAIN_TAGS = tuple(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map"))
