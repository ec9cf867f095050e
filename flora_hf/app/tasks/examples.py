"""The types that a task on text exchanges with the code that loads its data: rows go in, and examples come out."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from flora_hf.app.files.request import Record
from flora_hf.app.files.row_images import RowImage
from flora_hf.app.tasks.options import FileOptions

MAX_NAMED_ROWS = 10
MAX_SYSTEM_PROMPTS = 16  # that are counted; some files have another in each row


class ParsedRow(NamedTuple):
    """One row of the data, before it is tokenized."""

    content: Any  # in the form that its task reads
    where: str  # its file and line, for messages
    images: Mapping[str, RowImage] = {}  # by the digests that its content names


class Example(NamedTuple):
    """One tokenized sequence to train on or to score."""

    input_ids: list[int]
    labels: list[int] | str  # tokens, or the name of a class
    where: str
    key: int  # a hash of its row
    cut: bool = False  # whether it was truncated
    prompt_length: int = 0  # the tokens that generation starts from
    reference: str = ""  # the text that a prediction is scored against
    rejected_ids: Sequence[int] = ()  # the second row of a pair, whose first is the chosen one
    rejected_labels: Sequence[int] = ()
    starts: Sequence[int] = ()  # hashes of ever longer starts of its prompt. Those that share one are held out together
    images: Sequence[Mapping[str, Any]] = ()  # each an `ExampleImage`. Both rows of a pair have them at the same places


@dataclass
class Tally:
    """Counts the rows that were used and skipped, and collects warnings about them."""

    used: int = 0
    skipped: int = 0
    named: list[str] = field(default_factory=list)  # the first skipped rows, each with its reason
    notes: set[str] = field(default_factory=set)
    limit: int | None = None  # the most rows to use
    system_prompts: dict[str, int] = field(default_factory=dict)  # the rows that have each

    def room(self, rows: int) -> int:
        """How many of the next `rows` may be read before any is counted, without going beyond the limit."""
        return rows if self.limit is None else min(rows, self.limit - self.used)

    def count_system_prompt(self, text: str) -> None:
        if text in self.system_prompts or len(self.system_prompts) < MAX_SYSTEM_PROMPTS:
            self.system_prompts[text] = self.system_prompts.get(text, 0) + 1

    def common_system_prompt(self) -> str | None:
        """The one that more than half of the rows have."""
        return next((text for text, rows in self.system_prompts.items() if 2 * rows > self.used), None)

    def skip(self, row: ParsedRow, reason: str) -> None:
        self.skipped += 1
        if len(self.named) < MAX_NAMED_ROWS:
            self.named.append(f"{row.where} is skipped: {reason}.")


class Reader(Protocol):
    """The part of `TextTask` that loading the data needs. The methods are documented there."""

    options: FileOptions
    max_length: int  # of an example's input_ids
    max_label_length: int  # of an encoder-decoder's target, and otherwise 0

    def rows_in(self, path: Path) -> Iterator[ParsedRow]: ...

    def row_of(self, record: Record) -> ParsedRow: ...

    def examples(self, rows: Iterable[ParsedRow], tally: Tally) -> Iterator[Example]: ...

    def identity(self) -> Any: ...


def key_of(content: Any) -> int:
    """Hash a row. Equal rows get equal keys, so no copy of a held-out row is trained on."""
    digest = hashlib.blake2b(repr(content).encode(errors="replace"), digest_size=8, person=b"held out 0").digest()
    return int.from_bytes(digest, signed=True)


def start_of(*texts: str, after: int = 0) -> int:
    """Hash the start of a prompt, which goes on from the start `after`. Spacing and case make no prompt a new one."""
    return key_of((after, [" ".join(text.casefold().split()) for text in texts]))


def in_batches(rows: Iterable[ParsedRow], max_rows: int = 200, max_chars: int = 2**18) -> Iterator[list[ParsedRow]]:
    """Group rows whose content is a sequence of cells, since tokenizers are faster on a batch."""
    batch, characters = [], 0
    for row in rows:
        batch.append(row)
        characters += sum(len(cell) for cell in row.content if isinstance(cell, str))
        if len(batch) == max_rows or characters >= max_chars:
            yield batch
            batch, characters = [], 0
    if batch:
        yield batch
