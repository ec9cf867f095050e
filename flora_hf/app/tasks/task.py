"""What a task gives the run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from flora_hf.app.tasks.options import DataOptions


class Split(NamedTuple):
    rows: Any  # what the task's collator takes
    counts: dict[str, int]
    references: Sequence[str] = ()
    digest: str | None = None  # changes with the data
    lengths: Any = None  # of each row in tokens, as an array
    longest: tuple[int, int] | None = None  # the most tokens in a row's input, and in an encoder-decoder's target
    origins: Sequence[str] = ()  # file and line of each row, if they were held out


class Scored(NamedTuple):
    scores: dict[str, Any]
    predictions: Sequence[str] = ()
    by_row: Mapping[str, list[Any]] = {}  # what each score is made of, for `metrics.from_rows`


class Task(ABC):
    """Takes its own options, what `load_processor` gave and the model's config, which it may adapt."""

    Options: ClassVar[type[DataOptions]]  # a dataclass; each field becomes a flag and a config key
    reads_text: ClassVar[bool] = False
    predicts_tokens: ClassVar[bool] = False  # its loss is a mean over tokens, and it has no score beyond that
    pipeline: ClassVar[tuple[str, str] | None] = None  # the name of transformers' pipeline, and an input as code

    processor: Any  # is saved beside the model
    collator: Callable[[list[dict[str, Any]]], dict[str, Any]]
    auto_class: Any
    has_new_head = False
    adds_tokens = False  # whose embeddings must be trained

    @abstractmethod
    def __init__(self, options: Any, processor: Any, model_config: Any) -> None: ...

    @staticmethod
    @abstractmethod
    def load_processor(name: str) -> Any:
        """The tokenizer, or its like."""

    @abstractmethod
    def load_splits(self, wanted: Sequence[str], seed: int) -> dict[str, Split]:
        """Those of "train", "validation" and "test" that are wanted and exist. `seed` orders a stream."""

    @abstractmethod
    def test(self, trainer: Any, split: Split) -> Scored:
        """Score the trainer's model."""

    def adapt(self, model: Any) -> None:  # noqa: B027
        """Change the model once it is loaded."""

    def replies(self, trainer: Any, split: Split) -> list[dict[str, str]]:
        """For a few rows, the `prompt`, the `reference` and the model's `reply`."""
        return []
