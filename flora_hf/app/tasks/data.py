"""From files or a hub name to the splits of a task on text."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from flora_hf.app.files import paths
from flora_hf.app.tasks.docstrings import docstring_rows
from flora_hf.app.tasks.examples import ParsedRow, Reader
from flora_hf.app.tasks.hub import hub_records, load_from_hub, splits_on_hub
from flora_hf.app.tasks.options import DOCSTRINGS, SPLITS, DataOptions, FileOptions
from flora_hf.app.tasks.store import Stored, stored_examples
from flora_hf.app.tasks.stream import Stream
from flora_hf.app.tasks.task import Split
from flora_hf.messages import logger


def check_files(options: DataOptions) -> None:
    """Check that the data files and folders exist, before anything slow starts."""
    for split in SPLITS:
        if options.path_kind == "file":
            _files_of(options, split)
        for name in options.paths_of(split) if options.path_kind == "dir" else ():
            if not Path(name).expanduser().is_dir():
                raise ValueError(f"{options.flag_of(split)} {name} does not exist, or is not a folder.")


def load_splits(reader: Reader, wanted: Sequence[str], seed: int) -> dict[str, Split]:
    options = reader.options
    present = _available_splits(options)
    holds_out = bool(options.train_val_split and "validation" in wanted and present & {*SPLITS[:2]} == {"train"})
    splits, warned = {}, set[str]()
    if options.streaming and (holds_out or "train" in wanted):
        splits = _stream_splits(reader, holds_out, seed, warned)
    elif holds_out:
        splits = _hold_out_validation(reader, warned)
    for split in wanted:
        if split in present and split not in splits:
            stored = _prepare(reader, split, options.limit(split), warned)
            splits[split] = _as_split(stored, None, stored.tally.used, stored.tally.skipped)
    return {split: splits[split] for split in wanted if split in splits}


def _available_splits(options: FileOptions) -> set[str]:
    """Return the splits that have data. With `train_val_split`, the hub is asked which splits its data set has."""
    asks = options.train_val_split and options.dataset_name not in (None, DOCSTRINGS)
    named = splits_on_hub(options) if asks else SPLITS if options.dataset_name else ()
    return {split for split in SPLITS if options.paths_of(split) or split in named}


def _hold_out_validation(reader: Reader, warned: set[str]) -> dict[str, Split]:
    """Hold out the training rows with the lowest keys. They do not count towards `max_train_samples`."""
    options, limit = reader.options, reader.options.max_train_samples
    stored = _prepare(reader, "train", limit and limit + options.held_out_of(limit), warned)
    keys = stored.by_row["key"]
    count = options.held_out_of(len(keys) - max(0, stored.tally.used - (limit or sys.maxsize)))
    is_held = keys <= np.partition(keys, count - 1)[count - 1]
    if is_held.all():
        raise ValueError(
            f"{_name_of(options, 'train')} has too few different rows to hold some out. "
            "Add rows, pass --validation_file, or train on all with --do_eval false."
        )
    kept, held = np.flatnonzero(~is_held), np.flatnonzero(is_held)
    logger.info(f"{len(held):,} examples are held out for validation, and {len(kept):,} are left to train on.")
    train = _as_split(stored, kept, len(kept), stored.tally.skipped)
    return {"train": train, "validation": _with_origins(_as_split(stored, held, len(held), 0))}


def _stream_splits(reader: Reader, holds_out: bool, seed: int, warned: set[str]) -> dict[str, Split]:
    """Stream the training split. Its length is unknown, so the first rows are held out, and give its digest."""
    options = reader.options
    count = min(options.max_held_out, options.max_eval_samples or sys.maxsize)
    first = _prepare(reader, "train", count, warned, holds_out)
    rows = load_from_hub(options, "train", streaming=True)
    stream = Stream(reader, rows.skip(first.rows_read) if holds_out else rows, _name_of(options, "train"), seed)
    splits = {"train": Split(stream, {}, digest=first.digest, longest=(reader.max_length, reader.max_label_length))}
    if holds_out:
        logger.info("These first rows are held out for validation, and the others are streamed.")
        splits["validation"] = _with_origins(_as_split(first, None, first.tally.used, first.tally.skipped))
    return splits


def _with_origins(split: Split) -> Split:
    return split._replace(origins=split.rows["where"])


def _as_split(stored: Stored, chosen: Any, samples: int, skipped: int) -> Split:
    rows = stored.rows if chosen is None else stored.rows.select(chosen)
    index = stored.by_row if chosen is None else {name: column[chosen] for name, column in stored.by_row.items()}
    counts = {"samples": samples, "rows_skipped": skipped, "rows_cut": int(index["cut"].sum())}
    longest = int(index["length"].max()), int(index["label_length"].max())
    return Split(rows, counts, rows["reference"], stored.digest, index["length"], longest)


def _prepare(reader: Reader, split: str, limit: int | None, warned: set[str], logs_counts: bool = True) -> Stored:
    """Tokenize a split, or take it from the cache. `warned` collects the notes, so that each is given once."""
    options, source = reader.options, _name_of(reader.options, split)
    rows, version = _rows_of(reader, split, source)
    is_live = options.streaming and not options.paths_of(split)  # nothing tells whether it has changed
    stored = stored_examples(reader, _with_progress(rows, split), version, limit, reuses=not is_live)
    tally = stored.tally
    if stored.rows is None:
        raise ValueError(f"{source} has no row to use. {tally.named[0]}" if tally.named else f"{source} has no rows.")
    if logs_counts:
        unnamed = [f"So are {tally.skipped - len(tally.named):,} more rows."] * (tally.skipped > len(tally.named))
        for message in (*tally.named, *unnamed, *sorted({*tally.notes} - warned)):
            logger.warning(message)
        warned.update(tally.notes)
        logger.info(
            f"{source}: {tally.used:,} rows in use, {tally.skipped:,} skipped, "
            f"{stored.by_row['cut'].sum():,} cut at the length limit."
        )
    return stored


def _rows_of(reader: Reader, split: str, source: str) -> tuple[Iterator[ParsedRow], Any]:
    """Return a lazy iterator over a split's rows, and a cache key that changes when they do."""
    options = reader.options
    if files := _files_of(options, split):
        return (row for path in files for row in reader.rows_in(path)), (paths.digest(files), list(map(str, files)))
    if options.dataset_name == DOCSTRINGS:
        return map(reader.row_of, hub_records(docstring_rows(split), source)), (split, sys.version)
    rows = load_from_hub(options, split, options.streaming)
    return map(reader.row_of, hub_records(rows, source)), split if options.streaming else rows


def _with_progress(rows: Iterator[ParsedRow], split: str) -> Iterator[ParsedRow]:
    yield from tqdm(rows, f"Reading {split}", unit=" rows", leave=False, delay=2, disable=None)


def _files_of(options: DataOptions, split: str) -> list[Path]:
    return paths.expand(options.paths_of(split), options.flag_of(split), split)


def _name_of(options: DataOptions, split: str) -> str:
    files = _files_of(options, split)
    return paths.describe(files) if files else f"the {split} split of {options.dataset_name}"
