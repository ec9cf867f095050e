"""Rows of text: the columns that a task names, or whole documents."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from flora_hf.app.files.columns import Column, as_text, pick
from flora_hf.app.files.records import format_of, read
from flora_hf.app.files.request import Request
from flora_hf.app.files.text import TextFile

PART_CHARACTERS = 2**14
# Tokenizers split before a line's first word and before a space, so a cut there changes no token.
_CUTS = (re.compile(r".*\S\n(?=\w)", re.DOTALL), re.compile(r".*\S(?= \w)", re.DOTALL))


class Document(NamedTuple):
    text: str
    ends: bool  # or else the next part continues it


def read_rows(
    path: Path,
    columns: Sequence[Column],
    encoding: str | None = None,
    *,
    column_names: str | None = None,
    sheet: str | None = None,
    trim: bool = True,
) -> Iterator[list[str]]:
    """The text of `columns` in each row. Memory does not grow with the file."""
    names = tuple(column.name for column in columns)
    for values, where in read(path, Request(names, tuple(columns), names, encoding, column_names, sheet)):
        yield pick(values, columns, where, trim)


def read_documents(
    path: Path,
    column: Column,
    encoding: str | None = None,
    *,
    column_names: str | None = None,
    sheet: str | None = None,
) -> Iterator[Document]:
    """A file of plain text is one document, and so is each row of any other. One of only white space is empty."""
    if format_of(path) in (".txt", ".md") and not column_names:
        for text, ends in _parts(TextFile(path, encoding, has_rows=False)):
            yield Document(as_text(text, column, str(path), trim=False), ends)
        return
    for (text,) in read_rows(path, [column], encoding, column_names=column_names, sheet=sheet, trim=False):
        yield Document(text if text.strip() else "", True)


def _parts(file: TextFile) -> Iterator[tuple[str, bool]]:
    text, is_first = "", True
    for _, piece in file.pieces(PART_CHARACTERS):
        text += piece
        if len(text) > PART_CHARACTERS:
            found = (cut.match(text, len(text) // 2) for cut in _CUTS)
            end = next((match.end() for match in found if match), len(text) - 1)
            yield text[:end], False
            text, is_first = text[end:], False
    text = text.removesuffix("\x1a")  # DOS's end of file
    yield "" if is_first and text.isspace() else text, True
