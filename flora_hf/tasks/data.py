"""From a file or a hub name to a tokenized `datasets.Dataset`, which is cached on disk and mapped into memory."""

import hashlib
import logging
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import datasets
from datasets.exceptions import DatasetGenerationError

from flora_hf import __version__
from flora_hf.tasks.docstrings import docstring_rows
from flora_hf.tasks.files.columns import Column, pick
from flora_hf.tasks.files.rows import format_of, read_rows
from flora_hf.tasks.options import DOCSTRINGS, RecipeOptions
from flora_hf.tasks.task import Task

logger = logging.getLogger("flora_hf")

PARQUET_BRANCH = "refs/convert/parquet"
_BATCH = 200  # rows in memory at a time
_LIMITS = {"train": "max_train_samples", "validation": "max_eval_samples", "test": "max_predict_samples"}


class Split(NamedTuple):
    texts: datasets.Dataset  # a column for each of the task's, named "0", "1"
    tokens: datasets.Dataset
    counts: dict[str, int]


def has_split(options: RecipeOptions, split: str) -> bool:
    return bool(getattr(options, f"{split}_file") or options.dataset_name)


def check_files(options: RecipeOptions) -> None:
    """Before anything slow starts."""
    for split in _LIMITS:
        if name := getattr(options, f"{split}_file"):
            if not Path(name).expanduser().is_file():
                raise ValueError(f"--{split}_file {name} does not exist, or is not a file.")
            format_of(Path(name))


def load_split(options: RecipeOptions, task: Task, split: str) -> Split:
    source = getattr(options, f"{split}_file") or f"the {split} split of {options.dataset_name}"
    everything = _load_texts(options, task.columns, split, source)
    texts = everything.filter(_has_text, input_columns=everything.column_names, batch_size=_BATCH)
    skipped = len(everything) - len(texts)
    if not len(texts):
        raise ValueError(f"{source} has no row with text in {' and '.join(repr(c.name) for c in task.columns)}.")
    texts = texts.select(range(min(len(texts), getattr(options, _LIMITS[split]) or len(texts))))
    tokens = texts.map(
        task.tokenize,
        input_columns=texts.column_names,
        remove_columns=texts.column_names,
        batched=True,
        batch_size=_BATCH,
        desc=f"Tokenizing {split}",
    )
    counts = {"samples": len(texts), "rows_skipped": skipped, "rows_cut": sum(tokens["cut"])}
    logger.info(
        f"{source}: {len(texts):,} rows in use, {skipped:,} skipped as empty, "
        f"{counts['rows_cut']:,} cut at the length limit."
    )
    return Split(texts, tokens.remove_columns("cut"), counts)


def _has_text(*cells: str) -> bool:
    return all(cells)


def _load_texts(options: RecipeOptions, columns: Sequence[Column], split: str, source: str) -> datasets.Dataset:
    arguments: dict[str, Any] = {"columns": tuple(columns), "source": source}
    if name := getattr(options, f"{split}_file"):
        path = Path(name).expanduser()
        with path.open("rb") as file:  # the cache must not outlive the file's content
            arguments |= {
                "origin": path,
                "encoding": options.encoding,
                "key": hashlib.file_digest(file, "sha256").digest(),
            }
    elif options.dataset_name == DOCSTRINGS:
        arguments |= {"origin": split, "key": sys.version}
    else:
        arguments |= {"origin": _load_from_hub(options, split)}
    features = datasets.Features({str(index): datasets.Value("string") for index in range(len(columns))})
    try:
        return datasets.Dataset.from_generator(
            _generate, features, gen_kwargs={**arguments, "version": __version__}, writer_batch_size=_BATCH
        )
    except DatasetGenerationError as error:
        raise (error.__cause__ or error) from None


def _generate(
    origin: Any, columns: Sequence[Column], source: str, encoding: str | None = None, **cache_keys: object
) -> Iterator[dict[str, str]]:
    if isinstance(origin, Path):
        rows = read_rows(origin, columns, encoding)
    else:
        records = docstring_rows(origin) if isinstance(origin, str) else origin
        rows = (pick(record, columns, f"{source}, row {number}") for number, record in enumerate(records, start=1))
    cells = None
    for cells in rows:
        yield {str(index): cell for index, cell in enumerate(cells)}
    if cells is None:
        raise ValueError(f"{source} has no rows.")


def _load_from_hub(options: RecipeOptions, split: str) -> datasets.Dataset:
    name, subset, revision = options.dataset_name, options.dataset_config_name, options.dataset_revision
    try:
        if revision == PARQUET_BRANCH:  # the hub's conversion of a data set that is a loading script
            pattern = f"hf://datasets/{name}@{revision}/{subset or 'default'}/{split}/*.parquet"
            return datasets.load_dataset("parquet", data_files=pattern, split="train")
        return datasets.load_dataset(name, subset, split=split, revision=revision)
    except Exception as error:  # the hub's client has errors of many kinds
        raise ValueError(
            f"Could not load the {split} split of the data set {name!r} ({type(error).__name__}: {error}). "
            "Check the name and the network, or pass --train_file, --validation_file and --test_file."
        ) from error
