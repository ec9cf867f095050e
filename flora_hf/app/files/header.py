"""Which row of a table is its header, and what the columns are called if none is."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from flora_hf.app.files.columns import locate, normalize
from flora_hf.app.files.request import Request
from flora_hf.messages import logger

TableRow = tuple[int, list[str]]  # a line's number, and its cells

ROWS_ABOVE_HEADER = 50
_MAX_NOTES = 10  # rows such as `Author,Kim` above a table
_NAME = re.compile(r"[\w.:/#()-]*[\w)#](?: [\w.:/#()-]*[\w)]){0,2}")
_USUAL_NAMES = re.compile(
    r"(.*_)?(id|source|src|target|tgt|text|sentence|document|article|summary|title|question|answer|prompt|response|"
    r"completion|instruction|input|output|label|category|original|translation|english|german|french|spanish|en|de)_?\d?"
)
_NOTE = re.compile(
    r"#.*|.*:|(exported|generated|created|updated|saved|printed|prepared)( .*)?|"
    r"(export|report|title|author|owner|version|date|sheet|table|file|data ?set)( (name|date|title|[\d.]+))?",
    re.IGNORECASE,
)
_CREDIT = re.compile(r"\bCC[- ]?(BY|0)|attribution|copyright|licen[cs]e|public domain|©|https?://", re.IGNORECASE)


class Header(NamedTuple):
    line: int  # rows start after it
    names: list[str]
    is_written: bool = True  # false if the file has no header, and the names come from elsewhere


def best_header_row(rows: Sequence[TableRow], request: Request) -> TableRow | None:
    """Return the first row that has all the expected names, or else the one with the most, if any has one."""
    best = max(rows, key=lambda row: request.header_score(row[1]), default=None)
    return best if best and request.header_score(best[1]) else None


def find_header(rows: Sequence[TableRow], request: Request, place: str) -> Header:
    """Find the header among a table's first non-empty `rows`. In messages, `place` comes before a row's number."""
    header = _choose(rows, request, place)
    where = f"{place} {header.line}" if header.is_written else "--column_names"
    locate(request.required, header.names, where)
    for name in header.names:
        if request.expects(name) and header.names.count(name) > 1:
            raise ValueError(f"{where}: the column {name!r} appears more than once. Rename one.")
    return header


def _choose(rows: Sequence[TableRow], request: Request, place: str) -> Header:
    named = [row for row in rows if request.header_score(row[1])]
    best = best_header_row([row for row in named if not _continues_data(row, rows, request)], request)
    if best and (not request.given_names or request.header_score(best[1]) == request.full_score):
        # A complete header overrides --column_names, which may be meant for another file.
        if len(_like_rows_above(best, rows)) > (filled_width(best[1]) == 1):  # a title is not worth a warning
            logger.warning(f"{place} {best[0]} is read as the header, and the rows above it are left out.")
        return Header(*best)
    if request.given_names:
        return Header(0, request.given_names, is_written=False)
    start = next((index for index, (_, cells) in enumerate(rows) if filled_width(cells) > 1), 0)
    (line, first), others = rows[start], [cells for _, cells in rows[start + 1 :]]
    shown = ", ".join(repr(cell[:30]) for cell in first[:6])
    if not request.unnamed or _looks_like_names(first, others):
        if request.required:
            flags = " and ".join(dict.fromkeys(column.flag for column in request.required))
            raise ValueError(
                f"{place} {line}: the column {request.required[0].name!r} is missing. Found: {shown}. Name yours with "
                f"{flags}. If this row is no header, pass --column_names {','.join(request.unnamed)}, in your order."
            )
        return Header(line, first)
    count, width = len(request.unnamed), filled_width(first)
    has_credits = width == count + 1 and all(_CREDIT.search("".join(cells[count:])) for cells in (first, *others[:3]))
    if width > count and not has_credits:
        example = ",".join([*request.unnamed, *["other"] * (width - count)])
        raise ValueError(
            f"{place} {line}: the table has no header, and {width} columns where {count} are needed ({shown}). "
            f"Name them in their order, as in --column_names {example}."
        )
    names, line = [*request.unnamed, *["credit"] * has_credits], line if count > 1 else rows[0][0]
    logger.warning(
        f"{place} {line}: the rows start here with no header, so the columns are read as {', '.join(names)}. "
        "For another order, pass --column_names."
        + "".join(f" If {place} {number} is the header, delete the rows above it." for number, _ in named[:1])
    )
    return Header(line - 1, names, is_written=False)


def _continues_data(row: TableRow, rows: Sequence[TableRow], request: Request) -> bool:
    """Tell whether a row such as `input,output` is data, because the rows above it are data and not a title."""
    above, position = [cells for _, cells in _like_rows_above(row, rows)], rows.index(row)
    width, needed = filled_width(row[1]), len(request.given_names or request.unnamed)
    if width < needed or all(_NOTE.fullmatch(cells[0].strip()) for cells in above):
        return False
    if len(above) > _MAX_NOTES or (width > 1 and sum(not _is_short(cells[:1]) for cells in above) > 1):
        return True  # notes are few, and each has a short name in its first cell
    (line, previous), below = rows[position - 1], rows[position + 1 :]
    follows_gap = row[0] > line + 1 + "".join(previous).count("\n") and (not below or below[0][0] == row[0] + 1)
    if follows_gap or (all(map(_is_short, above)) and not _is_word_list([cells for _, cells in below])):
        return False
    # A title fills a single column too, and a wider table may have a heading over groups of its columns.
    return 1 < width == needed or len(above) > 2


def _like_rows_above(row: TableRow, rows: Sequence[TableRow]) -> list[TableRow]:
    """Return the rows above `row` that fill the same columns."""

    def filled(cells: list[str]) -> list[int]:
        return [index for index, cell in enumerate(cells) if cell.strip()]

    return [(line, cells) for line, cells in rows if line < row[0] and filled(cells) == filled(row[1])]


def filled_width(cells: Sequence[str]) -> int:
    return next((index + 1 for index in reversed(range(len(cells))) if cells[index].strip()), 0)


def _looks_like_names(first: list[str], others: list[list[str]]) -> bool:
    if not _is_short(first):
        return False
    if any(cell.strip() and cell == below for cells in others for cell, below in zip(first, cells, strict=False)):
        return first in others  # a class name recurs in its column, and a header only in files that were joined
    return not _is_word_list(others) or any(_USUAL_NAMES.fullmatch(normalize(cell)) for cell in first)


def _is_word_list(rows: list[list[str]]) -> bool:
    return 2 * sum(map(_is_short, rows)) >= len(rows)


def _is_short(cells: list[str]) -> bool:
    return all(len(cell) <= 40 and _NAME.fullmatch(cell.strip()) for cell in cells if cell.strip())
