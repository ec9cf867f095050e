"""The base classes of the tasks on text."""

import hashlib
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import datasets
import pyarrow
from pyarrow import compute
from transformers import AutoTokenizer

from flora_hf.app.files.columns import Column, matches, pick
from flora_hf.app.files.records import read
from flora_hf.app.files.request import Record, Request
from flora_hf.app.files.terminal import printable, shortened
from flora_hf.app.models.configs import auto_class
from flora_hf.app.tasks import data
from flora_hf.app.tasks.batches import IGNORED, Collator, padding_id
from flora_hf.app.tasks.examples import Example, ParsedRow, Tally, in_batches, key_of, start_of
from flora_hf.app.tasks.options import FileOptions
from flora_hf.app.tasks.task import Split, Task

_SHOWN_CHARACTERS = 500  # of each learned or unlearned part of an example that is shown


class TextTask(Task):
    """A task whose data are text files or a hub data set, and whose processor is a tokenizer.

    This class finds the files, caches the examples, holds rows out and pads the batches. A subclass sets `Options` and
    `max_length`, and implements `rows_in`, `row_of`, `examples` and `test`. `language_modeling.py` is an example.
    """

    reads_text = True
    logs_example = True  # whether loading the data may log an example
    columns: Sequence[Column] = ()  # those that the task reads
    max_length: int  # the most tokens in an example's input_ids
    max_label_length = 0  # the most tokens in an encoder-decoder's target

    def __init__(self, options: FileOptions, tokenizer: Any, model_config: Any) -> None:
        self.options, self.model_config = options, model_config
        self.processor = self.tokenizer = tokenizer
        self._known_tokens = len(tokenizer)
        if options.new_tokens:
            tokenizer.add_special_tokens({"extra_special_tokens": options.new_tokens}, False)
        self.collator, self.auto_class = (
            Collator(padding_id(tokenizer), self.Objective.extras),
            auto_class(model_config),
        )
        self.is_encoder_decoder: bool = model_config.is_encoder_decoder
        self.stop_ids = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
        positions = getattr(model_config.get_text_config(), "max_position_embeddings", None) or 0
        self.positions: int | None = positions if positions > 0 else None

    @property
    def adds_tokens(self) -> bool:  # type: ignore[override]
        return len(self.tokenizer) > self._known_tokens

    @staticmethod
    def load_processor(name: str) -> Any:
        return AutoTokenizer.from_pretrained(name, trust_remote_code=False)

    def load_splits(self, wanted: Sequence[str], seed: int) -> dict[str, Split]:
        self.sources = data.Sources(self)
        return data.load_splits(self.sources, wanted, seed)

    def vocabulary_needed(self, splits: Mapping[str, Split]) -> int:
        """Some tokenizers have tokens that their model lacks. The model only grows if the run uses one of them."""
        tokenizer, rows = self.tokenizer, getattr(self.model_config.get_text_config(), "vocab_size", None)
        if rows is None or (size := max(tokenizer.get_vocab().values()) + 1) <= rows:
            return 0
        named = [tokenizer.pad_token_id, tokenizer.eos_token_id, *self.stop_ids]
        is_used = self.adds_tokens or any(token is not None and token >= rows for token in named)
        return size if is_used or any(_may_reach(split.rows, rows) for split in splits.values()) else 0

    def identity(self) -> Any:
        """Return everything that the examples depend on, apart from the data and the code. It keys the cache."""
        tokenizer = _identity_of(self.tokenizer)
        return type(self).__name__, vars(self.options), tokenizer, self.max_length, self.stop_ids, self.auto_class

    def format_digest(self) -> str:
        return hashlib.sha256(repr(self._format()).encode(errors="replace")).hexdigest()

    def _format(self) -> Any:
        """Return what turns rows into tokens. The examples cannot stand for it, as some templates write the date."""
        return sorted(self.tokenizer.get_vocab().items()), self.stop_ids, self.max_length, self.max_label_length

    def marked(self, example: Mapping[str, Any]) -> str:
        """Decode an example, with what is learned between ⟦ and ⟧. Long parts are shortened."""
        ids, labels = example["input_ids"], example["labels"]
        if isinstance(labels, str) or self.is_encoder_decoder:
            target = labels if isinstance(labels, str) else self._decode(labels)
            return f"{_shortened(self._decode(ids))}\n⟦{_shortened(target)}⟧"
        parts = groupby(zip(ids, labels, strict=True), key=lambda pair: pair[1] != IGNORED)
        texts = [(learned, _shortened(self._decode([pair[learned] for pair in pairs]))) for learned, pairs in parts]
        return "".join(f"⟦{text}⟧" if learned else text for learned, text in texts)

    def readable(self, ids: list[int]) -> str:
        """Decode without special tokens, apart from those that the user added, which belong to the text."""
        if not self.options.new_tokens:
            return self.tokenizer.decode(ids, skip_special_tokens=True)
        added = self.tokenizer.added_tokens_decoder.items()
        hidden = {id for id, token in added if token.special and token.content not in self.options.new_tokens}
        return self.tokenizer.decode([id for id in ids if id not in hidden and id not in self.stop_ids])

    def records_in(self, path: Path) -> Iterator[Record]:
        """Read the rows of a file with all their columns."""
        names = tuple(column.name for column in self.columns)
        return read(path, Request(names, tuple(self.columns), names, **self.options.reading))

    def used_columns(self, values: Mapping[str, Any]) -> set[str]:
        """Return the names of the columns that the task reads from a row."""
        flat = [(name, name) for name in values]
        flat += [(name, f"{name}.{key}") for name, cell in values.items() if isinstance(cell, Mapping) for key in cell]
        return {flat[index][0] for column in self.columns for index in matches(column, [full for _, full in flat])}

    @abstractmethod
    def rows_in(self, path: Path) -> Iterator[ParsedRow]:
        """Read the rows of a file lazily."""

    @abstractmethod
    def row_of(self, record: Record) -> ParsedRow:
        """Parse one record of a file or a hub data set."""

    @abstractmethod
    def examples(self, rows: Iterable[ParsedRow], tally: Tally) -> Iterator[Example]:
        """Tokenize the rows. Count each one in `tally`, as used or skipped, before reading the next."""

    def _check_has_end(self) -> None:
        if not self.stop_ids:
            raise ValueError(f"The tokenizer {self.tokenizer.name_or_path} has no end-of-text token to stop at.")

    def _check_is_decoder(self, task: str) -> None:
        if self.is_encoder_decoder:
            name = self.model_config.name_or_path or self.model_config.model_type
            raise ValueError(f"{task} needs a decoder-only model, which {name} is not.")

    def _check_fits(self, length: int, flags: str) -> None:
        if self.positions and self.positions < length:
            raise ValueError(f"{flags} is {length} tokens, but the model has {self.positions} positions. Lower it.")

    def _encode(self, texts: list[str], special: bool = False, target: bool = False) -> list[list[int]]:
        argument = {"text_target" if target else "text": texts}
        return self.tokenizer(**argument, add_special_tokens=special, verbose=False)["input_ids"]

    def _decode(self, ids: list[int]) -> str:
        return self.tokenizer.decode(ids, clean_up_tokenization_spaces=False)


class ColumnTask(TextTask):
    """A task that makes one example from some columns of each row. The last column is the reference."""

    def __init__(self, options: FileOptions, tokenizer: Any, model_config: Any) -> None:
        super().__init__(options, tokenizer, model_config)
        self.columns = self.columns_of(options)

    @abstractmethod
    def columns_of(self, options: Any) -> list[Column]:
        """Return the columns to read."""

    @abstractmethod
    def tokenize(self, *texts: list[str]) -> dict[str, list[Any]]:
        """Return `input_ids`, `labels` and other fields of `Example` for a batch, given as one list per column."""

    def rows_in(self, path: Path) -> Iterator[ParsedRow]:
        return map(self.row_of, self.records_in(path))

    def row_of(self, record: Record) -> ParsedRow:
        return ParsedRow(pick(record.values, self.columns, record.where), record.where)

    def examples(self, rows: Iterable[ParsedRow], tally: Tally) -> Iterator[Example]:
        for batch in in_batches(self._without_empty_cells(rows, tally)):
            tokens = self.tokenize(*map(list, zip(*(row.content for row in batch), strict=True)))
            for index, (cells, where, _) in enumerate(batch):
                own = {name: values[index] for name, values in tokens.items()}
                yield Example(
                    where=where, key=key_of(cells), starts=[start_of(*cells[:-1])], reference=cells[-1], **own
                )

    def _without_empty_cells(self, rows: Iterable[ParsedRow], tally: Tally) -> Iterator[ParsedRow]:
        for row in rows:
            if empty := [column.name for column, cell in zip(self.columns, row.content, strict=True) if not cell]:
                tally.skip(row, f"it has no text in {empty[0]!r}")
            else:
                tally.used += 1
                yield row


def _may_reach(examples: Any, token: int) -> bool:
    """Whether the examples hold this token or a later one. A stream's are not known yet."""
    if not isinstance(examples, datasets.Dataset):
        return True
    names = [name for name in ("input_ids", "labels", "rejected_ids") if name in examples.column_names]
    for batch in examples.select_columns(names).with_format("arrow").iter(1024):
        lists = [column for column in batch.columns if column.type != pyarrow.string()]  # a class is a string
        if any((compute.max(compute.list_flatten(column)).as_py() or 0) >= token for column in lists):
            return True
    return False


def _identity_of(tokenizer: Any) -> Any:
    """Hashing a whole tokenizer visits each of its tokens in Python, which takes longer than a thousand rows do."""
    if not hasattr(tokenizer, "backend_tokenizer"):
        return tokenizer
    settings = {name: value for name, value in vars(tokenizer).items() if isinstance(value, str | int | None)}
    return type(tokenizer).__name__, tokenizer.backend_tokenizer.to_str(), tokenizer.special_tokens_map, settings


def _shortened(text: str) -> str:
    return printable(shortened(text, _SHOWN_CHARACTERS))
