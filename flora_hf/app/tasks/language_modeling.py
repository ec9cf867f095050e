"""Predicting the next token of plain text, scored by perplexity."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flora_hf.app.files.columns import Column, pick
from flora_hf.app.files.request import Record
from flora_hf.app.files.rows import Document, read_documents
from flora_hf.app.tasks.examples import Example, ParsedRow, Tally, in_batches, key_of
from flora_hf.app.tasks.options import FileOptions, option
from flora_hf.app.tasks.task import Scored, Split
from flora_hf.app.tasks.text_task import TextTask
from flora_hf.app.tasks.token_loss import perplexity


@dataclass
class LanguageModelingOptions(FileOptions):
    text_column: str | None = option(None, "the column with the text (text)")
    block_size: int = option(512, "tokens of a row")


class LanguageModeling(TextTask):
    Options = LanguageModelingOptions
    predicts_tokens = True
    pipeline = "text-generation", '"Once upon a time"'

    def __init__(self, options: LanguageModelingOptions, tokenizer: Any, model_config: Any) -> None:
        super().__init__(options, tokenizer, model_config)
        self.max_length, self.column = options.block_size, Column(options.text_column or "text", "--text_column")
        self.columns = [self.column]
        self._check_is_decoder("language-modeling")
        self._check_has_end()
        if self.max_length < 2:
            raise ValueError(f"block_size={self.max_length} leaves no token to predict. Use at least 2.")
        self._check_fits(self.max_length, "block_size")
        # The special tokens that open a text. We add them and the end token ourselves, as a document may come in parts.
        with_special, plain = self._encode(["a"], special=True)[0], self._encode(["a"])[0]
        self._opening = with_special[: with_special.index(plain[0])] if plain and plain[0] in with_special else []

    def rows_in(self, path: Path) -> Iterator[ParsedRow]:
        number = 1
        for document in read_documents(path, self.column, **self.options.reading):
            yield ParsedRow(document, f"{path}, document {number}")
            number += document.ends

    def row_of(self, record: Record) -> ParsedRow:
        (text,) = pick(record.values, [self.column], record.where, trim=False)
        return ParsedRow(Document(text if text.strip() else "", True), record.where)

    def load_splits(self, wanted: Sequence[str], seed: int) -> dict[str, Split]:
        splits = super().load_splits(wanted, seed)
        if rows := splits.get("validation"):  # a few documents may be much text to judge by
            splits["validation"] = rows._replace(counts=rows.counts | {"tokens": int(rows.lengths.sum())})
        return splits

    def test(self, trainer: Any, split: Split) -> Scored:
        return perplexity(trainer, split)

    def examples(self, rows: Iterable[ParsedRow], tally: Tally) -> Iterator[Example]:
        """A long document becomes several blocks, which overlap by one token so that every token is predicted."""
        size, end = self.max_length, self.tokenizer.eos_token_id
        waiting, where = list(self._opening), ""
        for batch in in_batches(self._with_text(rows, tally)):
            for ((_, ends), where, _), part in zip(
                batch, self._encode([row.content.text for row in batch]), strict=True
            ):
                ids = waiting + part
                ids += [end] * (ends and part[-1:] != [end])
                starts = range(0, len(ids) - (1 if ends else size - 1), size - 1)
                yield from (_example(ids[start : start + size], where) for start in starts)
                waiting = list(self._opening) if ends else ids[len(starts) * (size - 1) :]
        if len(waiting) > max(1, len(self._opening)):  # a limit on the rows has ended a document early
            yield _example(waiting, where)

    def _with_text(self, rows: Iterable[ParsedRow], tally: Tally) -> Iterator[ParsedRow]:
        is_open = False
        for row in rows:
            if row.content.text or is_open:
                tally.used += 1
                yield row
            else:
                tally.skip(row, "it has no text")
            is_open = not row.content.ends


def _example(block: list[int], where: str) -> Example:
    return Example(block, block, where, key := key_of(block), starts=[key])
