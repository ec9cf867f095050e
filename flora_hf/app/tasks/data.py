"""From files or a hub name to the splits of a task on text."""

import os
import sys
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from flora_hf.app.files import paths
from flora_hf.app.tasks import held_out, mixing
from flora_hf.app.tasks.docstrings import docstring_rows
from flora_hf.app.tasks.examples import ParsedRow, Reader
from flora_hf.app.tasks.hub import hub_records, hub_splits, load_from_hub
from flora_hf.app.tasks.options import DOCSTRINGS, SPLITS, DataOptions, FileOptions
from flora_hf.app.tasks.store import Stored, stored_examples
from flora_hf.app.tasks.stream import Stream
from flora_hf.app.tasks.task import Split
from flora_hf.messages import logger


def check_files(options: DataOptions) -> None:
    """Check that the data files and folders exist, before anything slow starts."""
    for split in SPLITS:
        if options.path_kind == "file":
            files_of(options, split)
        for name in options.paths_of(split) if options.path_kind == "dir" else ():
            if not Path(name).expanduser().is_dir():
                raise ValueError(f"{options.flag_of(split)} {name} does not exist, or is not a folder.")


def files_of(options: DataOptions, split: str) -> list[Path]:
    return paths.expand(options.paths_of(split), options.flag_of(split), split)


def load_splits(sources: "Sources", wanted: Sequence[str], seed: int) -> dict[str, Split]:
    """A split is the same whichever others are wanted, so a model that is only scored gets the rows of its run."""
    options = sources.options
    holds_out = bool(options.train_val_split and "validation" in wanted and not sources.has("validation"))
    scored = {split: sources.read(split) for split in SPLITS[1:] if split in wanted and sources.has(split)}
    checks_overlap = bool(scored) and not (options.allow_overlap or options.streaming)
    splits, trained = {}, np.empty(0, np.int64)
    if sources.has("train") and (holds_out or checks_overlap or "train" in wanted):
        if options.streaming:
            splits = _stream_splits(sources, holds_out, seed, [*scored.values()])
        else:
            splits, trained = _training_splits(sources, holds_out)
    for split, stored in scored.items():
        splits[split] = _without_trained(stored, trained if checks_overlap else trained[:0], sources.name_of(split))
    return {split: splits[split] for split in wanted if split in splits}


class Sources:
    """The files and the data set that the options name."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.options, self.on_hub = reader, reader.options, hub_splits(reader.options)
        self._warned = set[str]()  # the notes that were given

    def has(self, split: str) -> bool:
        return bool(self.options.paths_of(split)) or split in self.on_hub

    def name_of(self, split: str) -> str:
        names = [paths.describe(files)] if (files := files_of(self.options, split)) else []
        return " with ".join(names + ([self._name_on_hub(split)] if split in self.on_hub else []))

    def read(self, split: str, limit: int | None = None, logs_counts: bool = True) -> Stored:
        """Tokenize a split, or take it from the cache. `limit` takes the place of the options' own."""
        source, (parts, version) = self.name_of(split), self._parts_of(split)
        is_live = self.options.streaming and split in self.on_hub  # nothing tells whether it has changed
        limit = limit or self.options.limit(split)
        shown = [_with_progress(rows, split) for rows in parts]
        stored = stored_examples(self.reader, shown, version, limit, reuses=not is_live)
        tally = stored.tally
        if stored.rows is None:
            raise ValueError(
                f"{source} has no row to use. {tally.named[0]}" if tally.named else f"{source} has no rows."
            )
        if logs_counts:
            unnamed = [f"So are {tally.skipped - len(tally.named):,} more rows."] * (tally.skipped > len(tally.named))
            for message in (*tally.named, *unnamed, *sorted({*tally.notes} - self._warned)):
                logger.warning(message)
            self._warned.update(tally.notes)
            logger.info(
                f"{source}: {tally.used:,} rows in use, {tally.skipped:,} skipped, "
                f"{stored.by_row['cut'].sum():,} cut at the length limit."
            )
        return stored

    def rows_of(self, split: str) -> tuple[Iterator[ParsedRow], Any]:
        """Return a lazy iterator over a split's rows, and a cache key that changes when they do."""
        parts, version = self._parts_of(split)
        return chain(*parts), version

    def _parts_of(self, split: str) -> tuple[list[Iterator[ParsedRow]], Any]:
        """One for each path, and last the data set, so that a limit on the rows leaves out the data set's."""
        options = self.options
        by_path = paths.expand_each(options.paths_of(split), options.flag_of(split), split)
        own: list[Iterator[ParsedRow]] = [chain.from_iterable(map(self.reader.rows_in, files)) for files in by_path]
        # A row's images are found from its file's place, so the same name in another folder is another file.
        version = paths.digest(chain(*by_path)), [[*map(str, files)] for files in by_path], os.getcwd()
        if split not in self.on_hub:
            return own, version
        state: Any
        if options.dataset_name == DOCSTRINGS:
            rows, state = docstring_rows(split), (split, sys.version)
        else:
            rows = load_from_hub(options, self.on_hub[split], options.streaming)
            state = split if options.streaming else rows
        return [*own, map(self.reader.row_of, hub_records(rows, self._name_on_hub(split)))], (version, state)

    def _name_on_hub(self, split: str) -> str:
        return f"the {self.on_hub[split]} split of {self.options.dataset_name}"


def _training_splits(sources: Sources, holds_out: bool) -> tuple[dict[str, Split], np.ndarray]:
    """Also return the keys of the examples that train. Held-out ones do not count towards `max_train_samples`."""
    options, limit = sources.options, sources.options.max_train_samples
    stored = sources.read("train", limit + options.held_out_of(limit) if limit and holds_out else None)
    keys, tally = stored.by_row["key"], stored.tally
    if not holds_out:
        train = _as_split(stored, None, tally.used, tally.skipped)
        return {"train": _with_weights(train, stored, np.arange(len(keys)), options)}, keys
    count = options.held_out_of(len(keys) - max(0, tally.used - (limit or sys.maxsize)))
    is_held = None if options.allow_overlap else held_out.with_new_prompts(stored.by_row["starts"], count)
    shares_prompts = is_held is None and not options.allow_overlap
    is_held = held_out.with_lowest_keys(keys, count) if is_held is None else is_held
    if is_held.all():
        raise ValueError(
            f"{sources.name_of('train')} has too few different rows to hold some out. "
            "Add rows, pass --validation_file, or train on all with --do_eval false."
        )
    kept, held = np.flatnonzero(~is_held), np.flatnonzero(is_held)
    kept = kept[: len(keys) - count] if tally.used == tally.limit else kept  # whole groups may be fewer than `count`
    logger.info(
        f"{len(held):,} examples are held out for validation, and {len(kept):,} are left to train on."
        + " The rows have too few different prompts to hold out whole ones." * shares_prompts
    )
    train, validation = _as_split(stored, kept, len(kept), tally.skipped), _as_split(stored, held, len(held), 0)
    return {"train": _with_weights(train, stored, kept, options), "validation": _with_origins(validation)}, keys[kept]


def _with_weights(train: Split, stored: Stored, kept: np.ndarray, options: FileOptions) -> Split:
    """`train` has the examples `kept` of `stored`. Only they repeat, so none lands among the held-out ones."""
    if {*options.weights} <= {1}:
        return train
    numbers, keys, shares = np.searchsorted(stored.ends, kept, side="right"), stored.by_row["key"][kept], []
    sources = [*zip(options.paths_of("train"), options.weights, strict=True), (options.dataset_name, 1)]
    for number, (name, weight) in enumerate(sources):
        if len(places := np.flatnonzero(numbers == number)):
            shares.append(share := mixing.weighted(train, places, keys, weight))
            logger.info(f"{name} has the weight {weight:g}: its {len(places):,} examples give {share.size:,} an epoch.")
        elif weight != 1:
            logger.warning(f"{name} has a weight, but no training rows: all are skipped, held out or over the limit.")
    sizes = [(len(share.rows), share.size) for share in shares]
    counts = train.counts | {"rows_weighted": sum(share.size for share in shares)}
    return mixing.mixed(train, shares)._replace(counts=counts, digest=f"{train.digest}*{sizes}")


def _stream_splits(sources: Sources, holds_out: bool, seed: int, scored: list[Stored]) -> dict[str, Split]:
    """Stream the training split. Its length is unknown, so the first rows are held out, and give its digest.

    Its rows are not known in advance either, so it is the stream that leaves out what is scored.
    """
    reader, options = sources.reader, sources.options
    first = sources.read("train", min(options.max_held_out, options.max_eval_samples or sys.maxsize), holds_out)
    rows = load_from_hub(options, sources.on_hub["train"], streaming=True)
    left_out = {key for stored in scored + [first] * holds_out for key in stored.by_row["key"].tolist()}
    left_out.update(filter(None, held_out.groups_of(first.by_row["starts"]) if holds_out else ()))
    rows = rows.skip(first.rows_read) if holds_out else rows
    stream = Stream(reader, rows, sources.name_of("train"), seed, set() if options.allow_overlap else left_out)
    # Unless the user has set the limit, it is for the text alone.
    of_images = 0 if getattr(options, "max_length", None) else int(first.by_row["image_tokens"].max())
    longest = reader.max_length + of_images, reader.max_label_length
    system_prompt = first.tally.common_system_prompt()
    train = Split(stream, {}, digest=first.digest, longest=longest, system_prompt=system_prompt)
    splits = {"train": train._replace(image_share=_image_share(first.by_row))}
    if holds_out:
        logger.info("These first rows are held out for validation, and the others are streamed.")
        splits["validation"] = _with_origins(_as_split(first, None, first.tally.used, first.tally.skipped))
    return splits


def _without_trained(stored: Stored, trained: np.ndarray, source: str) -> Split:
    """A split to score, without the examples whose keys are in `trained`, unless it has no others."""
    is_new, tally = ~np.isin(stored.by_row["key"], trained), stored.tally
    if is_new.all():
        return _as_split(stored, None, tally.used, tally.skipped)
    repeated = int((~is_new).sum())
    if is_new.any():
        logger.warning(f"{repeated:,} examples of {source} are also training rows, so they are not scored.")
        split, name = _as_split(stored, np.flatnonzero(is_new), len(is_new) - repeated, tally.skipped), "left_out"
    else:
        logger.warning(f"All rows of {source} are also training rows, so their scores say nothing about new ones.")
        split, name = _as_split(stored, None, tally.used, tally.skipped), "scored"
    return split._replace(counts=split.counts | {f"training_rows_{name}": repeated})


def _with_origins(split: Split) -> Split:
    return split._replace(origins=split.rows["where"])


def _as_split(stored: Stored, chosen: Any, samples: int, skipped: int) -> Split:
    rows = stored.rows if chosen is None else stored.rows.select(chosen)
    index = stored.by_row if chosen is None else {name: column[chosen] for name, column in stored.by_row.items()}
    counts = {"samples": samples, "rows_skipped": skipped, "rows_cut": int(index["cut"].sum())}
    longest, system_prompt = (
        (int(index["length"].max()), int(index["label_length"].max())),
        stored.tally.common_system_prompt(),
    )
    split = Split(rows, counts, rows["reference"], stored.digest, index["length"], longest, system_prompt=system_prompt)
    return split._replace(image_share=_image_share(index))


def _image_share(index: dict[str, Any]) -> float:
    return float((index["image_tokens"] / index["length"].clip(1)).max())


def _with_progress(rows: Iterator[ParsedRow], split: str) -> Iterator[ParsedRow]:
    yield from tqdm(rows, f"Reading {split}", unit=" rows", leave=False, delay=2, disable=None)
