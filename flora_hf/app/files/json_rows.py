"""Rows in JSON: one after another, in an array, or in one object, as pandas and `datasets` write them."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from flora_hf.app.files.json_scanner import DECODER, Scanner
from flora_hf.app.files.request import Record, Request
from flora_hf.app.files.text import TextFile

_MAX_COLUMNS = 1000


class _Member(NamedTuple):
    """The shape of one value in the outermost object, which is enough to tell where the rows are."""

    bracket: str  # "[", "{" or nothing
    length: int
    first_key: str | None
    first: Any


def read_json(path: Path, request: Request) -> Iterator[Record]:
    file, previous = TextFile(path, request.encoding), None
    for number, (line, row) in enumerate(_rows(file, request), start=1):
        place = f"row {number}" if line is None else f"line {line}" + f", row {number}" * (line == previous)
        where, previous = f"{path}, {place}", line
        yield Record(_as_columns(row, request, where), where)


def _as_columns(row: Any, request: Request, where: str) -> dict[str, Any]:
    if isinstance(row, dict):
        return row
    if isinstance(row, str) and len(request.required) == 1:
        return {request.required[0].name: row}
    if not isinstance(row, list):
        raise ValueError(f"{where}: a row must be an object with named columns, not {str(row)[:40]!r}.")
    if row and _is_turn(row[0], request):
        return {"messages": row}
    if len(row) != len(request.given_names):
        raise ValueError(f"{where}: the row is a list of {len(row)} values. Name each with --column_names, as in a,b.")
    return dict(zip(request.given_names, row, strict=True))


def _is_turn(value: Any, request: Request) -> bool:
    """A list of turns is one conversation, and not a list of rows."""
    if not isinstance(value, dict) or (request.required and request.count_expected(value)):
        return False
    if value.keys() >= {"role", "content"} or value.keys() >= {"from", "value"}:
        return True
    others = {"role", "parts"}, {"role", "message"}, {"type", "content"}  # Gemini's, Cohere's and LangChain's
    is_other = any(value.keys() >= keys for keys in others) or value.keys() == {"parts"}
    return is_other and not request.count_expected(value)


def _rows(file: TextFile, request: Request) -> Iterator[tuple[int | None, Any]]:
    members = _top_level_members(file)
    lists = [key for key, member in members.items() if member.bracket == "[" and isinstance(member.first, dict)]
    if not members or any(_is_turn(members[key].first, request) for key in lists):
        return _top_level_values(file, request)
    if members.keys() - {"index"} == {"columns", "data"} and members["data"].bracket == "[":
        names = [str(name) for _, name in _values_in(file, "columns")]
        rows = _values_in(file, "data")
        return ((line, dict(zip(names, row, strict=False)) if isinstance(row, list) else row) for line, row in rows)
    if lists and not request.count_expected(members.keys() - set(lists)):
        if len(lists) > 1:
            raise ValueError(f"{file.path} holds several lists of rows: {', '.join(lists)}. Give each its own file.")
        return _values_in(file, lists[0])
    if _holds_columns(members, request):
        return _by_column(file)
    is_alike = len({member[:3] for member in members.values()}) == 1 and len(members) > 1
    if all(member.bracket == "{" for member in members.values()) and (is_alike or all(map(str.isdecimal, members))):
        return _values_in(file, None)
    return _top_level_values(file, request)


def _holds_columns(members: dict[str, _Member], request: Request) -> bool:
    """Tell whether the members are columns: lists, or objects from row index to value. Scalars are ignored."""
    columns = {name: member for name, member in members.items() if member.bracket}
    first_keys = {member.first_key for member in columns.values()}
    if not columns or request.count_expected(members.keys() - columns.keys()) or first_keys & {"role", "content"}:
        return False
    if all(member.bracket == "[" for member in columns.values()):
        return len({member.length for member in columns.values()}) == 1
    if all(str(key).isdecimal() for key in first_keys):
        return not all(map(str.isdecimal, columns))
    return len(first_keys) == 1 and request.count_expected(columns) > 0


def _top_level_members(file: TextFile) -> dict[str, _Member]:
    """Describe the members of a file that is a single JSON object. For any other file the result is empty."""
    scanner, members = Scanner(file), {}
    if scanner.peek() != "{":
        return {}
    for name in scanner.entries():
        bracket, length, first_key, first = scanner.peek(), 0, None, None
        if bracket in ("[", "{"):
            for length, key in enumerate(scanner.entries(), start=1):
                value = scanner.value()
                if length == 1:
                    first_key, first = key, dict.fromkeys(value) if isinstance(value, dict) else None
        else:
            bracket, _ = "", scanner.value()
        members[str(name)] = _Member(bracket, length, first_key, first)
        if len(members) > _MAX_COLUMNS:
            return members
    return {} if scanner.peek() else members


def _top_level_values(file: TextFile, request: Request) -> Iterator[tuple[int, Any]]:
    arrays_hold_rows = _arrays_hold_rows(file, request)
    scanner = Scanner(file)
    while character := scanner.peek():
        for _ in scanner.entries() if character == "[" and arrays_hold_rows else [None]:
            yield scanner.line, scanner.value()


def _arrays_hold_rows(file: TextFile, request: Request) -> bool:
    scanner = Scanner(file)
    if scanner.peek() != "[":
        return False
    for _ in scanner.entries():
        first = scanner.value()
        return len(request.required) == 1 or (isinstance(first, dict | list) and not _is_turn(first, request))
    return True


def _values_in(file: TextFile, name: str | None) -> Iterator[tuple[int, Any]]:
    """Yield the values in the member `name` of the outermost object, or all its members if `name` is None."""
    scanner = Scanner(file)
    for key in scanner.entries():
        for _ in scanner.entries() if name is not None and scanner.peek() in ("[", "{") else [None]:
            line, value = scanner.line, scanner.value()
            if name in (key, None):
                yield line, value


def _by_column(file: TextFile) -> Iterator[tuple[None, dict[str, Any]]]:
    """Yield the rows of a file that is stored by column. They are transposed on the disk, to save memory."""
    scanner = Scanner(file)
    with closing(sqlite3.connect("", check_same_thread=False)) as database:
        database.execute("create table labels (label unique)")
        database.execute("create table cells (label, name, source, unique (label, name))")
        for name in scanner.entries():
            if scanner.peek() not in ("[", "{"):
                scanner.value()
                continue
            for position, key in enumerate(scanner.entries()):
                label = position if key is None else ascii(key)
                database.execute("insert or ignore into labels values (?)", [label])
                cell = label, name, scanner.source()
                if not database.execute("insert or ignore into cells values (?, ?, ?)", cell).rowcount:
                    raise ValueError(f"{scanner.where}: the column {name!r} has the index {label} twice. Reset it.")
        for (label,) in database.execute("select label from labels order by rowid"):
            cells = database.execute("select name, source from cells where label = ? order by rowid", [label])
            yield None, {name: DECODER.decode(source) for name, source in cells}
