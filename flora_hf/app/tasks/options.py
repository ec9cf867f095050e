"""The options that say where rows come from. Each task adds its own.

The names are those of Hugging Face's example scripts wherever these have one.
"""

import math
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from flora_hf.app.files.paths import split_weight

DOCSTRINGS = "python-docstrings"
NO_SPLIT = NO_COLUMN = "none"
SPLITS = ("train", "validation", "test")
DATA_PATHS = tuple(f"{split}_{kind}" for split in SPLITS for kind in ("file", "dir"))
SPLIT_NAMES = tuple(f"{split}_split" for split in SPLITS)

Paths = str | list[str] | None


def option(default: Any, text: str) -> Any:
    """Declare a dataclass field, with the text that --help shows for its flag."""
    return field(default=default, metadata={"help": text})


def check_counts(options: Any) -> None:
    """Raise a ValueError if an integer option is below 1."""
    for entry in fields(options):
        if type(value := getattr(options, entry.name)) is int and value < 1:
            raise ValueError(f"{entry.name} must be at least 1, not {value}.")


@dataclass
class DataOptions:
    """The data options of every task."""

    path_kind: ClassVar[str]  # "file" or "dir"
    split_ending: ClassVar[str] = ""  # marks the task's own splits among a data set's others, as in train_sft

    dataset_name: str | None = option(None, f"hub name of the data, or {DOCSTRINGS}")
    dataset_config_name: str | None = option(None, "its subset")
    dataset_revision: str | None = option(None, "its branch or commit")
    train_split: str | None = option(None, f"its split to train on, if the name leaves doubt, or {NO_SPLIT}")
    validation_split: str | None = option(None, "the same, for the validation loss")
    test_split: str | None = option(None, "the same, to score at the end")
    max_train_samples: int | None = option(None, "use only the first rows of the training data")
    max_eval_samples: int | None = option(None, "use only the first rows of the validation data")
    max_predict_samples: int | None = option(None, "use only the first rows of the test data")
    train_val_split: float | None = option(None, "share of the training data to hold out, if none is for validation")

    def __post_init__(self) -> None:
        check_counts(self)
        if self.train_val_split is not None and not 0 < self.train_val_split < 1:
            raise ValueError(f"train_val_split={self.train_val_split} must lie between 0 and 1.")
        for split in SPLITS:
            if (name := self.split_on_hub(split)) not in (None, NO_SPLIT, split) and not self.dataset_name:
                raise ValueError(f"--{split}_split {name} names a split of a data set. Add --dataset_name.")

    @classmethod
    def flag_of(cls, split: str) -> str:
        return f"--{split}_{cls.path_kind}"

    def paths_of(self, split: str) -> list[str]:
        named = getattr(self, f"{split}_{self.path_kind}") or []
        return [named] if isinstance(named, str) else named

    def split_on_hub(self, split: str) -> str | None:
        return getattr(self, f"{split}_split")

    def has_split(self, split: str) -> bool:
        return bool(self.paths_of(split) or self.dataset_name)

    def limit(self, split: str) -> int | None:
        limits = self.max_train_samples, self.max_eval_samples, self.max_predict_samples
        return limits[SPLITS.index(split)]


@dataclass
class FileOptions(DataOptions):
    """The data options of the tasks on text."""

    path_kind = "file"

    train_file: Paths = option(None, "files, folders or globs of jsonl, csv, txt and more; FILE:3 repeats a file")
    validation_file: Paths = option(None, "the same without weights, for the validation loss")
    test_file: Paths = option(None, "the same, to score at the end")
    encoding: str | None = option(None, "of data files that are neither UTF-8 nor marked")
    column_names: str | None = option(None, "for a table without a header, as in source,target,credit")
    sheet: str | None = option(None, "of a workbook")
    streaming: bool = option(False, "read a hub data set as training goes, instead of downloading it; needs max_steps")
    max_held_out: int = option(500, "the most rows that train_val_split holds out")
    allow_overlap: bool = option(False, "hold out rows whose prompts train, and score rows that are training rows too")
    special_tokens: list[str] | None = option(None, "tokens to add to the vocabulary, as in '<plan>' '</plan>'")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.streaming and (self.dataset_name in (None, DOCSTRINGS) or self.train_file):
            raise ValueError("streaming is for a hub data set, named by --dataset_name. Files are always read lazily.")
        if self.special_tokens is not None and not self.new_tokens:
            raise ValueError("--special_tokens names no token. Give some, as in --special_tokens '<plan>' '</plan>'.")

    def paths_of(self, split: str) -> list[str]:
        return [split_weight(name)[0] if split == "train" else name for name in super().paths_of(split)]

    @property
    def weights(self) -> list[float]:
        """How often an epoch takes the rows of each of the training paths."""
        return [split_weight(name)[1] for name in super().paths_of("train")]

    @property
    def new_tokens(self) -> list[str]:
        """The tokens in `special_tokens`, where commas and spaces separate them too."""
        return list(dict.fromkeys(" ".join(self.special_tokens or ()).replace(",", " ").split()))

    @property
    def reading(self) -> dict[str, Any]:
        """The keyword arguments that every file reader takes."""
        return {"encoding": self.encoding, "column_names": self.column_names, "sheet": self.sheet}

    def held_out_of(self, rows: int) -> int:
        """Return how many of that many rows to hold out for validation."""
        share = math.ceil(round((self.train_val_split or 0) * rows, 6))
        return min(share, self.max_held_out, self.max_eval_samples or rows)
