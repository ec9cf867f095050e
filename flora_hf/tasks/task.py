"""What a task gives the run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from flora_hf.tasks.options import DataOptions


class Split(NamedTuple):
    rows: Any  # what the task's collator takes
    counts: dict[str, int]
    references: Sequence[str] = ()


class Scored(NamedTuple):
    scores: dict[str, Any]
    predictions: Sequence[str] = ()
    by_row: Mapping[str, list[Any]] = {}  # what each score is made of, for `metrics.from_rows`


class Task(ABC):
    """Takes its own options, what `load_processor` gave and the model's config, which it may adapt."""

    Options: ClassVar[type[DataOptions]]  # a dataclass; each field becomes a flag and a config key
    reads_text: ClassVar[bool] = False

    processor: Any  # is saved beside the model
    collator: Callable[[list[dict[str, Any]]], dict[str, Any]]
    auto_class: Any
    has_new_head = False

    @abstractmethod
    def __init__(self, options: Any, processor: Any, model_config: Any) -> None: ...

    @staticmethod
    @abstractmethod
    def load_processor(name: str) -> Any:
        """The tokenizer, or its like."""

    @abstractmethod
    def load_split(self, split: str) -> Split:
        """`split` is "train", "validation" or "test"."""

    @abstractmethod
    def test(self, trainer: Any, split: Split) -> Scored:
        """Score the trainer's model."""
