"""Loading data sets by name, from the Hugging Face Hub or a local folder."""

from collections.abc import Iterator
from typing import Any

import datasets

from flora_hf.app.files.request import Record
from flora_hf.app.tasks.options import SPLITS, DataOptions

PARQUET_BRANCH = "refs/convert/parquet"


def load_from_hub(options: DataOptions, split: str, streaming: bool = False) -> Any:
    name, subset, revision = options.dataset_name, options.dataset_config_name, options.dataset_revision
    try:
        if revision == PARQUET_BRANCH:  # the hub's conversion of a data set that is a loading script
            pattern = f"hf://datasets/{name}@{revision}/{subset or 'default'}/{split}/*.parquet"
            return datasets.load_dataset("parquet", data_files=pattern, split="train", streaming=streaming)
        return datasets.load_dataset(name, subset, split=split, revision=revision, streaming=streaming)
    except Exception as error:  # the hub's client has errors of many kinds
        raise _failure(options, f"the {split} split", error) from error


def splits_on_hub(options: DataOptions) -> list[str]:
    name, subset, revision = options.dataset_name, options.dataset_config_name, options.dataset_revision
    if revision == PARQUET_BRANCH:
        return list(SPLITS)
    try:
        return list(datasets.load_dataset(name, subset, revision=revision, streaming=True))
    except Exception as error:
        raise _failure(options, "the list of splits", error) from error


def hub_records(rows: Any, source: str) -> Iterator[Record]:
    """Yield the rows with class names in place of class numbers. A hidden label, -1, becomes an empty cell."""
    features = getattr(rows, "features", None) or {}
    classes = {name: kind.names for name, kind in features.items() if isinstance(kind, datasets.ClassLabel)}
    for number, row in enumerate(rows, start=1):
        named = {name: None if row[name] in (None, -1) else names[row[name]] for name, names in classes.items()}
        yield Record(row | named, f"{source}, row {number}")


def _failure(options: DataOptions, what: str, error: Exception) -> ValueError:
    subset = f", subset {options.dataset_config_name!r}" if options.dataset_config_name else ""
    advice = "Check the names and the network"
    if "scripts are no longer supported" in str(error):
        advice = f"Add --dataset_revision {PARQUET_BRANCH} for the Hub's conversion of it"
    return ValueError(
        f"Could not load {what} of the data set {options.dataset_name!r}{subset} ({type(error).__name__}: {error}). "
        f"{advice}, or pass {', '.join(map(options.flag_of, SPLITS))}."
    )
