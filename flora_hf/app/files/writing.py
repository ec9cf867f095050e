"""Atomic writes of small files, and the permissions of large ones."""

import json
import os
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

_PAUSES = (0.01, 0.1, 0.5, 2.0)  # seconds


def write_json(path: Path, content: Mapping[str, Any], indent: int | None = 2) -> None:
    write_atomically(path, json.dumps(content, indent=indent, sort_keys=True) + "\n")


def give_usual_permissions(files: Iterable[Path]) -> None:
    """safetensors lets only the owner read its files, so a server under another account could not load the model."""
    os.umask(mask := os.umask(0o077))
    for file in files:
        with suppress(OSError):  # some file systems have no permissions
            file.chmod(0o666 & ~mask)


def write_atomically(path: Path, text: str) -> None:
    """Replace a file's content, so that a killed process or a full disk leaves the old content in place."""
    partial = path.with_name(f"{path.name}.partial")
    partial.write_text(text, encoding="utf-8", newline="\n")
    for pause in _PAUSES:
        with suppress(PermissionError):  # Windows refuses while someone reads the file, such as a virus scanner
            partial.replace(path)
            return
        time.sleep(pause)
    partial.replace(path)
