"""Between a task on text and its data: rows go in, examples come out, and a tally says what became of the rest."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from flora_hf.app.files.request import Record
from flora_hf.app.tasks.options import FileOptions

NAMED_ROWS = 10


class Row(NamedTuple):
    content: Any  # in the form that its task reads
    where: str


class Example(NamedTuple):
    input_ids: list[int]
    labels: list[int] | str  # tokens, or the name of a class
    where: str
    key: int  # decides whether it is held out
    cut: bool = False
    prompt_length: int = 0
    reference: str = ""


@dataclass
class Tally:
    used: int = 0
    skipped: int = 0
    named: list[str] = field(default_factory=list)  # the first skipped rows, each with its reason
    notes: set[str] = field(default_factory=set)

    def skip(self, row: Row, reason: str) -> None:
        self.skipped += 1
        if len(self.named) < NAMED_ROWS:
            self.named.append(f"{row.where} is skipped: {reason}.")


class Reader(Protocol):
    """What loading needs to know of a task."""

    options: FileOptions
    max_length: int  # of an example's input_ids
    max_label_length: int  # of an encoder-decoder's target, and otherwise 0

    def rows_in(self, path: Path) -> Iterator[Row]: ...

    def row_of(self, record: Record) -> Row: ...

    def examples(self, rows: Iterable[Row], tally: Tally) -> Iterator[Example]:
        """Counts each row in `tally` before it asks for the next."""

    def identity(self) -> Any:
        """All that its examples depend on, beside the data and the code."""


def key_of(content: Any) -> int:
    """A seeded draw that equal rows share, so that no copy of a held-out row is trained on."""
    digest = hashlib.blake2b(repr(content).encode(errors="replace"), digest_size=8, person=b"held out 0").digest()
    return int.from_bytes(digest, signed=True)


def in_batches(rows: Iterable[Row], most_rows: int = 200, most_characters: int = 2**18) -> Iterator[list[Row]]:
    """Of rows whose content is a sequence of cells. Tokenizers are faster on a batch."""
    batch, characters = [], 0
    for row in rows:
        batch.append(row)
        characters += sum(len(cell) for cell in row.content if isinstance(cell, str))
        if len(batch) == most_rows or characters >= most_characters:
            yield batch
            batch, characters = [], 0
    if batch:
        yield batch
