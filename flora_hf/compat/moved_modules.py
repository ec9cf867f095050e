"""Keeps the old names of moved modules importable, such as `flora_hf.tasks.docstrings`.

Released notebooks and sweep scripts import them, and so does a `flora-hf` command that was installed earlier.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED_TO_APP = ("cli", "doctor", "files", "models", "plan", "recipe", "studies", "tasks")


class MovedModules(MetaPathFinder, Loader):
    """An entry for `sys.meta_path` that gives the old name the very same module as the new name."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "flora_hf" and rest.partition(".")[0] in _MOVED_TO_APP else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(module.__name__.replace(".", ".app.", 1))
