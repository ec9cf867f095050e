"""CSV and TSV. The header is the first row that holds the task's columns, under whichever delimiter finds them."""

import csv
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from flora_hf.files.columns import Column, locate, matches
from flora_hf.files.text import MAX_ROW_CHARACTERS, TextFile, too_long

DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 50


def find_header(file: TextFile, columns: Sequence[Column], delimiters: str) -> tuple[int, str, list[str], bool]:
    """Line, delimiter and names of the likeliest header, and whether it has every column."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    best: tuple[tuple[int, int], int, str, list[str]] = (-1, 0), 1, delimiters[0], []
    for number, line in islice(file.lines(), _LINES_ABOVE_HEADER):
        splits = [(next(csv.reader([line], delimiter=mark, skipinitialspace=True)), mark) for mark in delimiters]
        names, delimiter = max(splits, key=lambda split: (_count(columns, split[0]), len(split[0])))
        score = _count(columns, names), min(sum(bool(name.strip()) for name in names), 2)
        if score > best[0]:
            best = score, number, delimiter, names
        if score[0] == len(columns):
            break
    return *best[1:], best[0][0] == len(columns)


def read_table(file: TextFile, columns: Sequence[Column], delimiters: str) -> Iterator[tuple[int, list[str]]]:
    header_line, delimiter, names, _ = find_header(file, columns, delimiters)
    if not names:
        raise ValueError(f"{file.path} has no header and no rows.")
    positions = locate(columns, names, f"{file.path}, line {header_line}")
    quoted = delimiter != "\t" or _uses_quotes(file, header_line, len(names))
    for line, cells in _rows(file, header_line, delimiter, quoted):
        if not any(cell.strip() for cell in cells) or cells == names:  # joined files repeat their header
            continue
        if len(cells) <= max(positions) or any(cell.strip() for cell in cells[len(names) :]):
            raise ValueError(
                f"{file.path}, line {line}: the row has {len(cells)} cells, but the header has {len(names)}. "
                f"Put quotes around text that holds {delimiter!r} or a line break."
            )
        yield line, [cells[position] for position in positions]


def _count(columns: Sequence[Column], names: list[str]) -> int:
    return sum(bool(matches(column, names)) for column in columns)


def _rows(file: TextFile, header_line: int, delimiter: str, quoted: bool) -> Iterator[tuple[int, list[str]]]:
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    lines = (line for _, line in islice(file.lines(), header_line, None))
    reader = csv.reader(lines, delimiter=delimiter, quoting=quoting, skipinitialspace=True, strict=True)
    while True:
        line = header_line + reader.line_num + 1
        try:
            yield line, next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            if "field limit" in str(error):
                raise too_long(file.path, line) from None
            raise ValueError(
                f"{file.path}, line {line}: a quote is not closed, or text follows it ({error}). "
                'Inside quotes, write a quote as "".'
            ) from None


def _uses_quotes(file: TextFile, header_line: int, width: int) -> bool:
    """Spreadsheets quote cells in TSV, while corpora let a quote stand for itself."""
    try:
        rows = (cells for _, cells in _rows(file, header_line, "\t", quoted=True) if any(map(str.strip, cells)))
        return all(len(cells) >= width and not any("\t" in cell and "\n" in cell for cell in cells) for cells in rows)
    except ValueError:
        return False
