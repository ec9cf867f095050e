"""Loading data sets by name, from the Hugging Face Hub or a local folder."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import datasets

from flora_hf.app.files.request import Record
from flora_hf.app.tasks.options import DOCSTRINGS, NO_SPLIT, SPLITS, DataOptions
from flora_hf.messages import logger

PARQUET_BRANCH = "refs/convert/parquet"
_WORDS = {"train": "train|training", "validation": "validation|valid|val|dev|eval", "test": "test|testing"}


def hub_splits(options: DataOptions) -> dict[str, str]:
    """The data set's own name for each split that is taken from it.

    Training files add to its rows. Files to score take the place of its split.
    """
    wanted = [
        split for split in SPLITS if split == "train" or not options.paths_of(split) or options.split_on_hub(split)
    ]
    if not options.dataset_name:
        return {}
    names = _split_names(options)
    found = {split: name for split in wanted if (name := _find_split(options, split, names))}
    if not found and options.train_split != NO_SPLIT:
        raise ValueError(
            f"No split of the data set {options.dataset_name} would be used. It has {', '.join(names)}. "
            "Choose one with --train_split, --validation_split or --test_split."
        )
    return found


def _find_split(options: DataOptions, split: str, names: list[str]) -> str | None:
    listed = f"The data set {options.dataset_name} has the splits {', '.join(names)}"
    if named := options.split_on_hub(split):
        if named not in (*names, NO_SPLIT, split):
            raise ValueError(f"{listed}, and not {named}. Give one of them to --{split}_split.")
        return named if named in names else None
    if split in names:
        return split
    like = {
        kind: [name for name in names if re.search(rf"(^|_)({words})($|_)", name)] for kind, words in _WORDS.items()
    }
    candidates = like[split] or [
        name for name in names if split == "train" and not any(name in other for other in like.values())
    ]
    endings = (options.train_split or "").partition("_")[2], options.split_ending
    matching = ([name for name in candidates if name.endswith(f"_{ending}")] for ending in endings)
    if len(candidates := next(filter(None, matching), candidates)) <= 1:
        return next(iter(candidates), None)
    if split == "train":
        raise ValueError(f"{listed}. Choose the one to train on with --train_split, or pass --train_split {NO_SPLIT}.")
    logger.warning(f"{listed}. None is the {split} split, unless you choose one with --{split}_split.")
    return None


def load_from_hub(options: DataOptions, split: str, streaming: bool = False) -> Any:
    name, subset, revision = options.dataset_name, options.dataset_config_name, options.dataset_revision
    try:
        if revision == PARQUET_BRANCH:  # the hub's conversion of a data set that is a loading script
            pattern = f"hf://datasets/{name}@{revision}/{subset or 'default'}/{split}/*.parquet"
            return datasets.load_dataset("parquet", data_files=pattern, split="train", streaming=streaming)
        return datasets.load_dataset(name, subset, split=split, revision=revision, streaming=streaming)
    except Exception as error:  # the hub's client has errors of many kinds
        raise _failure(options, f"the {split} split", error) from error


def _split_names(options: DataOptions) -> list[str]:
    name, subset, revision = options.dataset_name, options.dataset_config_name, options.dataset_revision
    if name == DOCSTRINGS:
        return list(SPLITS)
    if revision == PARQUET_BRANCH:  # it has no list, so a wrong name fails when it is loaded
        return [own for split in SPLITS if (own := options.split_on_hub(split) or split) != NO_SPLIT]
    try:
        return list(
            datasets.load_dataset(name, subset, revision=revision, streaming=getattr(options, "streaming", False))
        )
    except Exception as error:
        raise _failure(options, "the list of splits", error) from error


def hub_records(rows: Any, source: str) -> Iterator[Record]:
    """Yield the rows with class names in place of class numbers. A hidden label, -1, becomes an empty cell."""
    features = getattr(rows, "features", None) or {}
    classes = {name: kind.names for name, kind in features.items() if isinstance(kind, datasets.ClassLabel)}
    for number, row in enumerate(with_stored_images(rows), start=1):
        named = {name: None if row[name] in (None, -1) else names[row[name]] for name, names in classes.items()}
        yield Record(row | named, f"{source}, row {number}")


def has_images(rows: Any) -> bool:
    """Whether a data set would decode any, at any depth of its columns."""
    return bool(re.search(r"\bImage\([^)]*decode=True", repr(getattr(rows, "features", None))))


def with_stored_images(rows: Any) -> Any:
    """Leave images as their bytes or their path. To decode one, `datasets` would fetch any address that a row gives."""
    if not has_images(rows):
        return rows
    stream = rows.to_iterable_dataset() if isinstance(rows, datasets.Dataset) else rows
    return stream.cast(datasets.Features(_with_stored_files(rows.features)))


def _with_stored_files(kind: Any) -> Any:
    """`decode(False)` would also leave JSON as text, and turns whose contents differ in type are stored as JSON."""
    if isinstance(kind, dict):
        return {name: _with_stored_files(inner) for name, inner in kind.items()}
    if hasattr(kind, "feature"):
        return replace(kind, feature=_with_stored_files(kind.feature))
    return replace(kind, decode=False) if hasattr(kind, "decode") and not isinstance(kind, datasets.Json) else kind


def _failure(options: DataOptions, what: str, error: Exception) -> ValueError:
    subset = f", subset {options.dataset_config_name!r}" if options.dataset_config_name else ""
    advice = "Check the names and the network"
    if "scripts are no longer supported" in str(error):
        advice = f"Add --dataset_revision {PARQUET_BRANCH} for the Hub's conversion of it"
    elif re.search("Config name is missing|BuilderConfig .* not found", str(error)):
        advice = "Name one of these subsets with --dataset_config_name"
    cause = str(error).partition("Example of usage")[0].strip()  # what follows is Python code
    return ValueError(
        f"Could not load {what} of the data set {options.dataset_name!r}{subset} ({type(error).__name__}: {cause}). "
        f"{advice}, or pass {', '.join(map(options.flag_of, SPLITS))}."
    )
