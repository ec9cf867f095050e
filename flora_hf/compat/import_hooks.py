"""Calls a function as soon as a module is imported, so that patching a slow module need not import it."""

import sys
from collections.abc import Callable
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def after_import(name: str, action: Callable[[ModuleType], None]) -> None:
    """Call `action(module)` once: now if the module is already imported, and otherwise right after its code has run."""
    if (module := sys.modules.get(name)) is not None:
        action(module)
    else:
        sys.meta_path.insert(0, _Finder(name, action))


class _Finder(MetaPathFinder):
    """Leaves the search to the finders behind it. It stays in `sys.meta_path`, which another thread may be reading."""

    def __init__(self, name: str, action: Callable[[ModuleType], None]) -> None:
        self._name, self._actions = name, [action]

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != self._name or not self._actions:
            return None
        others = [finder for finder in sys.meta_path[sys.meta_path.index(self) + 1 :] if hasattr(finder, "find_spec")]
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader, self._actions)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, original: Any, actions: list[Callable[[ModuleType], None]]) -> None:
        self._original, self._actions = original, actions

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._original
        self._original.exec_module(module)
        while self._actions:
            self._actions.pop()(module)
