"""Finding a task's columns among a file's, whatever their case and spacing."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple


class Column(NamedTuple):
    """A column that a task needs."""

    name: str
    flag: str  # the option with which the user can choose another, for error messages


def normalize(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip(" \t\u200b").casefold())


def matches(column: Column, names: Sequence[str]) -> list[int]:
    """Return the positions of the names that match `column` best. `de` also matches `translation.de`."""
    wanted = normalize(column.name)
    return (
        [index for index, name in enumerate(names) if name == column.name]
        or [index for index, name in enumerate(names) if normalize(name) == wanted]
        or [index for index, name in enumerate(names) if normalize(name).endswith(f".{wanted}")]
    )


def locate(columns: Iterable[Column], names: Sequence[str], where: str) -> list[int]:
    """Return the position of each column among `names`. Each must match exactly one."""
    positions = []
    for column in columns:
        found = matches(column, names)
        if len(found) != 1:
            problem = "is missing" if not found else "appears more than once"
            listed = ", ".join(repr(name[:40]) for name in names[:12])
            raise ValueError(
                f"{where}: the column {column.name!r} {problem}. Found: {listed}. Name yours with {column.flag}."
            )
        positions.append(found[0])
    return positions


def pick(record: Mapping[str, Any], columns: Sequence[Column], where: str, trim: bool = True) -> list[str]:
    """Return the text of `columns` in a record, which may nest one level, as the hub's translation sets do."""
    flat = dict(record)
    for name, value in record.items():
        if isinstance(value, Mapping):
            flat.update({f"{name}.{inner}": text for inner, text in value.items()})
    values = list(flat.values())
    positions = locate(columns, list(flat), where)
    return [as_text(values[index], column, where, trim) for index, column in zip(positions, columns, strict=True)]


def as_text(value: Any, column: Column, where: str, trim: bool = True) -> str:
    if isinstance(value, Mapping | list | bytes):
        raise ValueError(f"{where}: the column {column.name!r} holds a {type(value).__name__}, not text.")
    text = "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    if not text.isascii() and re.search("[\ud800-\udfff]", text):
        raise ValueError(f"{where}: the column {column.name!r} holds half of a surrogate pair, which is not text.")
    text = unicodedata.normalize("NFC", text.replace("\r\n", "\n"))
    return text.strip() if trim else text
