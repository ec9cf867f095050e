"""The options that say where rows come from. Each task adds its own.

The names are those of Hugging Face's example scripts wherever these have one.
"""

from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

DOCSTRINGS = "python-docstrings"
SPLITS = ("train", "validation", "test")
DATA_PATHS = tuple(f"{split}_{kind}" for split in SPLITS for kind in ("file", "dir"))


def option(default: Any, text: str) -> Any:
    return field(default=default, metadata={"help": text})


def check_counts(options: Any) -> None:
    for entry in fields(options):
        if type(value := getattr(options, entry.name)) is int and value < 1:
            raise ValueError(f"{entry.name} must be at least 1, not {value}.")


@dataclass
class DataOptions:
    path_kind: ClassVar[str]  # "file" or "dir"

    dataset_name: str | None = option(None, f"hub name of the data, or {DOCSTRINGS}")
    dataset_config_name: str | None = option(None, "its subset")
    dataset_revision: str | None = option(None, "its branch or commit")
    max_train_samples: int | None = option(None, "use only the first rows of the training data")
    max_eval_samples: int | None = option(None, "use only the first rows of the validation data")
    max_predict_samples: int | None = option(None, "use only the first rows of the test data")

    def __post_init__(self) -> None:
        check_counts(self)

    @classmethod
    def flag_of(cls, split: str) -> str:
        return f"--{split}_{cls.path_kind}"

    def path_of(self, split: str) -> str | None:
        return getattr(self, f"{split}_{self.path_kind}")

    def has_split(self, split: str) -> bool:
        return bool(self.path_of(split) or self.dataset_name)

    def limit(self, split: str) -> int | None:
        limits = self.max_train_samples, self.max_eval_samples, self.max_predict_samples
        return limits[SPLITS.index(split)]


@dataclass
class FileOptions(DataOptions):
    path_kind = "file"

    train_file: str | None = option(None, "jsonl, json, csv, tsv, parquet or txt, also gzipped")
    validation_file: str | None = option(None, "picks the checkpoint")
    test_file: str | None = option(None, "is scored at the end")
    encoding: str | None = option(None, "of data files that are neither UTF-8 nor marked")
