"""Real text that every machine has: the standard library's docstrings, from body to summary line."""

import ast
import functools
import hashlib
import sysconfig
import warnings
from pathlib import Path

_LEFT_OUT = {"site-packages", "dist-packages", "test", "tests", "idlelib", "lib2to3", "turtledemo"}


def docstring_rows(split: str) -> list[dict[str, str]]:
    """Return rows with a `document` and its `summary`. A tenth each goes to validation and test."""
    rows = _all_rows()
    tenth = len(rows) // 10
    return {"validation": rows[:tenth], "test": rows[tenth : 2 * tenth], "train": rows[2 * tenth :]}[split]


@functools.cache
def _all_rows() -> list[dict[str, str]]:
    root = Path(sysconfig.get_paths()["stdlib"])
    tops = [path for path in sorted(root.iterdir()) if path.name not in _LEFT_OUT]
    paths = [path for top in tops for path in (sorted(top.rglob("*.py")) if top.is_dir() else [top])]
    bodies: dict[str, str] = {}  # by summary, so that no target is in two splits
    for path in paths:
        if path.suffix == ".py" and not _LEFT_OUT & set(path.relative_to(root).parts):
            for docstring in _docstrings(path):
                summary, _, body = docstring.partition("\n\n")
                if "\n" not in summary and len(summary.split()) >= 4 and len(body.split()) >= 15:
                    bodies.setdefault(summary, " ".join(body.split()))
    summaries = {body: summary for summary, body in bodies.items()}
    order = sorted(summaries, key=lambda body: hashlib.sha256(body.encode(errors="replace")).digest())
    return [{"document": body, "summary": summaries[body]} for body in order]


def _docstrings(path: Path) -> list[str]:
    try:
        with warnings.catch_warnings(action="ignore"):
            module = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return []
    nodes = [*module.body, *(member for node in module.body if isinstance(node, ast.ClassDef) for member in node.body)]
    kinds = ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef
    return [text for node in nodes if isinstance(node, kinds) and (text := ast.get_docstring(node))]
