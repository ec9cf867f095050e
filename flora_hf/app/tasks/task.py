"""The interface between a task, such as chat or translation, and the run that trains it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from flora_hf.app.objectives.base import Objective
from flora_hf.app.tasks.images import Images
from flora_hf.app.tasks.options import DataOptions


class Split(NamedTuple):
    """The training, validation or test data of a run."""

    rows: Any  # a dataset whose items the task's collator takes
    counts: dict[str, int]  # reported in the results; "samples" becomes train_samples and so on
    references: Sequence[str] = ()  # the text that each row's prediction is scored against
    digest: str | None = None  # a hash of the data, which must match when a run resumes
    lengths: Any = None  # of each row in tokens, as an array
    longest: tuple[int, int] | None = None  # the most tokens in a row's input, and in an encoder-decoder's target
    origins: Sequence[str] = ()  # file and line of each row, if they were held out
    system_prompt: str | None = None  # the one that most of its rows have
    image_share: float = 0  # the largest share of a row's tokens that stand for images


class Scored(NamedTuple):
    """The result of scoring a model on a split."""

    scores: dict[str, Any]  # reported in the results; "accuracy" becomes test_accuracy
    predictions: Sequence[str] = ()  # one for each row, written to the output folder
    by_row: Mapping[str, list[Any]] = {}  # each row's part in each score, for `metrics.from_rows`


class Task(ABC):
    """A kind of training: how to read the data, which model class to load, and how to score the model.

    A run calls `load_processor`, the constructor and `load_splits`. It then loads the model with `auto_class`, calls
    `adapt`, trains on batches from `collator`, and calls `test`.

    To add a task, write a subclass in a file of this folder, and add a line to `TASKS` in `registry.py`. Then
    `--task NAME`, or `task: NAME` in a config, selects it. Subclass the most specific class that fits:

    - `TextToText` generates a target from a source, as in `translation.py`.
    - `ColumnTask` makes one example from the columns of a row, as in `text_classification.py`.
    - `TextTask` reads any other text, as in `language_modeling.py`.
    - `Task` leaves all loading to the subclass, as in `image_classification.py`.

    Example:
        @dataclass
        class TitleOptions(TextToTextOptions):
            body_column: str = option("body", "the column with the article")
            title_column: str = option("title", "the column with its title")

        class Titles(TextToText):
            Options, metric = TitleOptions, Rouge

            def columns_of(self, options):
                return [Column(options.body_column, "--body_column"), Column(options.title_column, "--title_column")]
    """

    Options: ClassVar[type[DataOptions]]  # a dataclass; each field becomes a flag and a config key
    Objective: ClassVar[type[Objective]] = Objective  # the loss that it trains with
    reads_text: ClassVar[bool] = False  # its processor is a tokenizer, which --tokenizer_name may replace
    predicts_tokens: ClassVar[bool] = False  # a decoder learns its labels, and is scored by their log-probabilities
    relative_lr_share: ClassVar[float] = 1  # of the rate that a run would choose for learning text
    plain_learning_rate: ClassVar[float] = 1e-4  # for a small model, where the steps cannot be relative
    pipeline: ClassVar[tuple[str, str] | None] = None  # the name of transformers' pipeline, and an input as code

    processor: Any  # the tokenizer or image processor, which is saved beside the model
    collator: Callable[[list[dict[str, Any]]], dict[str, Any]]  # turns a list of rows into the model's arguments
    auto_class: Any  # loads the model, such as AutoModelForCausalLM
    generates_to_score = False  # it predicts tokens, but was asked for a score of generated text too
    has_new_head = False  # the checkpoint's output layer may be replaced by one of another size
    adds_tokens = False  # it added tokens to the tokenizer, so the embeddings must be trained
    keeps_all_parts = False  # a multimodal model trains together with the parts that text never reaches
    images: Images | None = None  # once `load_splits` has found a row with an image
    trains_vision = False  # with images, the vision tower trains too

    @abstractmethod
    def __init__(self, options: Any, processor: Any, model_config: Any) -> None:
        """Set `processor`, `collator` and `auto_class`, and raise a ValueError for options that cannot work.

        Args:
            options: An instance of `Options`.
            processor: What `load_processor` returned.
            model_config: The model's config. The task may change it, since the model is not loaded yet.
        """

    @staticmethod
    @abstractmethod
    def load_processor(name: str) -> Any:
        """Load the tokenizer or image processor from a hub name or a folder."""

    @abstractmethod
    def load_splits(self, wanted: Sequence[str], seed: int) -> dict[str, Split]:
        """Load those of "train", "validation" and "test" that are wanted and exist. `seed` shuffles a stream."""

    @abstractmethod
    def test(self, trainer: Any, split: Split) -> Scored:
        """Score the trainer's model on the split."""

    def score_replies(self, trainer: Any, split: Split) -> Scored:
        """Score what the model generates. This is only called if `generates_to_score`."""
        raise NotImplementedError

    def format_digest(self) -> str | None:
        """Hash what shapes the examples apart from the data, such as the vocabulary and the chat template.

        Call it after `load_splits`. A run can only resume while it stays the same.
        """
        return None

    def vocabulary_needed(self, splits: Mapping[str, Split]) -> int:
        """Return how many tokens the model must have rows for, or 0 if those in its config are enough."""
        return 0

    def adapt(self, model: Any) -> None:  # noqa: B027
        """Change the model once it is loaded."""

    def replies(self, trainer: Any, split: Split, stopping: Sequence[Any] = ()) -> list[dict[str, str]]:
        """Return the `prompt`, the `reference` and the model's `reply` for a few rows, to be saved in replies.json."""
        return []
