"""JSON Lines, and JSON arrays of any length, one row at a time."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from flora_hf.files.text import MAX_ROW_CHARACTERS, TextFile, too_long

# Numbers stay as they were written: they are text to us. NaN is how pandas writes an empty cell.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False)
_BETWEEN_ROWS = re.compile(r"[\s,\x1a]*")


def read_json(file: TextFile) -> Iterator[tuple[int, Any]]:
    """Each row with its line. Rows may follow each other, stand in an array, or in the one array of an object."""
    values = _values(file)
    first = list(islice(values, 2))
    if len(first) == 1 and isinstance(first[0][1], dict):
        arrays = [value for value in first[0][1].values() if value and isinstance(value, list)]
        if len(arrays) == 1 and isinstance(arrays[0][0], dict):
            first = [(first[0][0], row) for row in arrays[0]]
    yield from chain(first, values)


def _values(file: TextFile) -> Iterator[tuple[int, Any]]:
    pieces = (piece for _, piece in file.pieces())
    buffer, position, line, exhausted = "", 0, 1, False
    in_array: bool | None = None
    while True:
        if not exhausted and len(buffer) - position <= MAX_ROW_CHARACTERS:
            parts, size = [buffer[position:]], 0
            while size <= 2 * MAX_ROW_CHARACTERS and not exhausted:
                parts.append(next(pieces, None) or "")
                size, exhausted = size + len(parts[-1]), not parts[-1]
            buffer, position = "".join(parts), 0
        start = _BETWEEN_ROWS.match(buffer, position).end()  # type: ignore[union-attr]
        line, moved, position = line + buffer.count("\n", position, start), start > position, start
        if moved:
            continue
        if position == len(buffer):
            if in_array:
                raise ValueError(f"{file.path}, line {line}: the file ends inside its array, so it was cut short.")
            return
        if buffer[position] == ("]" if in_array else "[" if in_array is None else None):
            in_array, position = not in_array, position + 1
            continue
        in_array = bool(in_array)
        value, end = _decode(file, buffer, position, line, exhausted)
        yield line, value
        line, position = line + buffer.count("\n", position, end), end


def _decode(file: TextFile, buffer: str, position: int, line: int, exhausted: bool) -> tuple[Any, int]:
    try:
        value, end = _DECODER.raw_decode(buffer, position)
    except RecursionError:
        raise ValueError(f"{file.path}, line {line}: the row is nested too deeply.") from None
    except json.JSONDecodeError as error:
        runs_on = error.pos - position > MAX_ROW_CHARACTERS or (not exhausted and error.msg.startswith("Unterminated"))
        if not runs_on:
            raise ValueError(f"{file.path}, line {line}: the row is not valid JSON ({error.msg}).") from None
        end = len(buffer)
    if end - position > MAX_ROW_CHARACTERS:
        raise ValueError(f"{too_long(file.path, line)} If it wraps all rows, save them as an array or as JSON Lines.")
    return value, end
