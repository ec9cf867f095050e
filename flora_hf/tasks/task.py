"""What a task gives the run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from flora_hf.tasks.options import RecipeOptions


class Split(NamedTuple):
    rows: Any  # what the task's collator takes
    counts: dict[str, int]
    references: Sequence[str] = ()


class Scored(NamedTuple):
    scores: dict[str, Any]
    predictions: Sequence[str] = ()
    by_row: Mapping[str, list[Any]] = {}  # what each score is made of, for `metrics.from_rows`


class Task(ABC):
    """Takes the options, what `load_processor` gave and the model's config, which it may adapt."""

    processor: Any  # is saved beside the model
    collator: Callable[[list[dict[str, Any]]], dict[str, Any]]
    auto_class: Any
    has_new_head = False

    @abstractmethod
    def __init__(self, options: RecipeOptions, processor: Any, model_config: Any) -> None: ...

    @staticmethod
    @abstractmethod
    def load_processor(options: RecipeOptions) -> Any:
        """The tokenizer, or its like."""

    @abstractmethod
    def load_split(self, options: RecipeOptions, split: str) -> Split:
        """`split` is "train", "validation" or "test"."""

    @abstractmethod
    def test(self, trainer: Any, split: Split, options: RecipeOptions) -> Scored:
        """Score the trainer's model."""
