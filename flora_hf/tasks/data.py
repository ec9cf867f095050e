"""From text in a file or on the hub to a tokenized `datasets.Dataset`, cached on disk and mapped into memory."""

import hashlib
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import datasets
from datasets.exceptions import DatasetGenerationError

from flora_hf.files.columns import Column, pick
from flora_hf.files.rows import format_of, read_rows
from flora_hf.tasks.docstrings import docstring_rows
from flora_hf.tasks.options import DOCSTRINGS, SPLITS, DataOptions, FileOptions
from flora_hf.tasks.task import Split

logger = logging.getLogger("flora_hf")

PARQUET_BRANCH = "refs/convert/parquet"
_BATCH = 200  # rows in memory at a time


def check_files(options: DataOptions) -> None:
    """Before anything slow starts."""
    for split in SPLITS:
        if not (name := options.path_of(split)):
            continue
        path, wants_file = Path(name).expanduser(), options.path_kind == "file"
        if not (path.is_file() if wants_file else path.is_dir()):
            kind = "file" if wants_file else "folder"
            raise ValueError(f"{options.flag_of(split)} {name} does not exist, or is not a {kind}.")
        if wants_file:
            format_of(path)


def load_split(options: FileOptions, columns: Sequence[Column], tokenize: Callable[..., Any], split: str) -> Split:
    source = options.path_of(split) or f"the {split} split of {options.dataset_name}"
    everything = _load_texts(options, columns, split, source)
    texts = everything.filter(_has_text, input_columns=everything.column_names, batch_size=_BATCH)
    skipped = len(everything) - len(texts)
    if not len(texts):
        raise ValueError(f"{source} has no row with text in {' and '.join(repr(c.name) for c in columns)}.")
    texts = texts.select(range(min(len(texts), options.limit(split) or len(texts))))
    tokens = texts.map(
        tokenize,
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
    return Split(tokens.remove_columns("cut"), counts, texts[texts.column_names[-1]])


def _has_text(*cells: str) -> bool:
    return all(cells)


def _load_texts(options: FileOptions, columns: Sequence[Column], split: str, source: str) -> datasets.Dataset:
    arguments: dict[str, Any] = {"columns": tuple(columns), "source": source}
    if name := options.path_of(split):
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
        arguments |= {"origin": load_from_hub(options, split)}
    features = datasets.Features({str(index): datasets.Value("string") for index in range(len(columns))})
    try:
        return datasets.Dataset.from_generator(
            _generate, features, gen_kwargs={**arguments, "code": _code_digest()}, writer_batch_size=_BATCH
        )
    except DatasetGenerationError as error:
        raise (error.__cause__ or error) from None


def _code_digest() -> bytes:
    """`datasets` knows our readers and tasks by name alone, and their cached rows must not outlive them."""
    sources = [path for room in ("files", "tasks") for path in sorted(Path(__file__).parents[1].glob(f"{room}/*.py"))]
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).digest()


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


def load_from_hub(options: DataOptions, split: str) -> datasets.Dataset:
    name, subset, revision = options.dataset_name, options.dataset_config_name, options.dataset_revision
    try:
        if revision == PARQUET_BRANCH:  # the hub's conversion of a data set that is a loading script
            pattern = f"hf://datasets/{name}@{revision}/{subset or 'default'}/{split}/*.parquet"
            return datasets.load_dataset("parquet", data_files=pattern, split="train")
        return datasets.load_dataset(name, subset, split=split, revision=revision)
    except Exception as error:  # the hub's client has errors of many kinds
        raise ValueError(
            f"Could not load the {split} split of the data set {name!r} ({type(error).__name__}: {error}). "
            f"Check the name and the network, or pass {', '.join(map(options.flag_of, SPLITS))}."
        ) from error
