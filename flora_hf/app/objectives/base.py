"""The interface of an objective, which as it stands is supervised learning with the model's own loss."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

Results = Mapping[str, Any]  # as in all_results.json


class LogProbs(NamedTuple):
    """How likely a decoder finds the learned tokens of some examples. An example is one row, or a pair."""

    sums: Tensor  # (examples, rows): the log-probability of all learned tokens of a row
    tokens: Tensor  # (examples, rows): how many those are
    extras: Mapping[str, Tensor]  # (examples,) for each name in the objective's `extras`


class Objective:
    """For a loss of your own, subclass `RowObjective` in `rows.py`."""

    rows_per_example: ClassVar[int] = 1
    extras: ClassVar[tuple[str, ...]] = ()  # the fields of an example that its batch carries beside the tokens
    score_names: ClassVar[tuple[str, ...]] = ("loss",)  # the keys of `scores`. The results have eval_loss, and so on
    is_models_loss: ClassVar[bool] = True  # the model computes it from the labels, and it gives a perplexity
    to_forget_less: ClassVar[str] = "--replay_file"  # the summary advises to train with this

    def __init__(self, options: Any = None) -> None:
        """`options` are the task's."""
        self.options = options

    @classmethod
    def check(cls, args: Any, run: Any) -> None:
        """Raise a ValueError for what cannot work. `args` are the Trainer's arguments, and `run` the `RunOptions`."""

    def adapt(self, model: Any) -> None:
        """Change the model once it is loaded."""

    def prepare(self, at_start: Callable[[], list[LogProbs]]) -> None:
        """Compute what is needed of the model as it came. `at_start` runs that model on all examples."""

    def save(self, folder: Path) -> None:
        """Store what `prepare` computed in the run's folder."""

    def load(self, folder: Path, keys: Callable[[], Collection[int]]) -> None:
        """Takes the place of `prepare` in a resumed run. `keys` gives those of the examples that the run has."""

    @staticmethod
    def forward(model: Callable[..., Any], inputs: Mapping[str, Any]) -> Tensor:
        """The part of the loss that runs the model, and so decides the memory."""
        return model(**inputs)["loss"]

    def scores(self, log_probs: LogProbs) -> dict[str, float]:
        """Of a whole split. The Trainer's mean of the batches' means would change with the batch size."""
        return {"loss": float(-log_probs.sums.double().sum() / log_probs.tokens.sum())}

    @staticmethod
    def score_lines(results: Results) -> dict[str, str]:
        """Titles and texts for the summary and the card, beside the validation loss."""
        return {}

    @staticmethod
    def verdict(results: Results, rows: str) -> list[str]:
        """Sentences on what training gained. `rows` says which were scored, such as "held-out"."""
        return []
