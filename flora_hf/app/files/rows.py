"""Rows of text: the columns that a task names, or complete documents."""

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
    ends: bool  # false if the next part continues this document


def read_rows(path: Path, columns: Sequence[Column], trim: bool = True, **reading: str | None) -> Iterator[list[str]]:
    """Yield the text of `columns` in each row. `reading` holds the user's `encoding`, `column_names` and `sheet`."""
    names = tuple(column.name for column in columns)
    for values, where in read(path, Request(names, tuple(columns), names, **reading)):
        yield pick(values, columns, where, trim)


def read_documents(path: Path, column: Column, **reading: str | None) -> Iterator[Document]:
    """Yield a plain text file as one document, in parts, and any other file as one document for each row."""
    if format_of(path) in (".txt", ".md") and not reading.get("column_names"):
        for text, ends in _parts(TextFile(path, reading.get("encoding"))):
            yield Document(as_text(text, column, str(path), trim=False), ends)
        return
    for (text,) in read_rows(path, [column], False, **reading):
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
