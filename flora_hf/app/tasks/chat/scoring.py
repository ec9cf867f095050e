"""Scoring generated replies against those of the data, by `--metric`."""

import importlib.util
import math
import re
import sys
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path

EXACT_MATCH = "exact_match"
_END_OF_REASONING = "</think>"


def is_code(metric: str | None) -> bool:
    return metric not in (None, EXACT_MATCH)


class ReplyMetric:
    """Raises at once if the function cannot be loaded, or the pattern is not valid.

    Attributes:
        name: The key of its score in the results.
    """

    def __init__(self, metric: str, answer_pattern: str | None) -> None:
        self.name, self._metric = "score" if is_code(metric) else EXACT_MATCH, metric
        self._function = _load_function(metric) if is_code(metric) else _exact_match
        try:
            self._pattern = re.compile(answer_pattern) if answer_pattern else None
        except re.error as error:
            raise ValueError(f"--answer_pattern {answer_pattern} is not a regular expression: {error}.") from None

    def check(self, references: Sequence[str], origins: Sequence[str]) -> None:
        """Find out before training whether these rows can be scored."""
        for reference, where in zip(references, origins, strict=True):
            if self._pattern and self._answer(reference) is None:
                raise ValueError(f"{where}: --answer_pattern {self._pattern.pattern} finds no answer in its reply.")
        self.score(references[0], references[0], origins[0])

    def score(self, reply: str, reference: str, where: str) -> float:
        """A reply in which the pattern finds no answer scores 0."""
        if (answer := self._answer(reply)) is None:
            return 0.0
        try:
            score = self._function(answer, self._answer(reference) or "")
        except Exception as error:  # the user's own code
            raise ValueError(f"{where}: --metric {self._metric} failed with {type(error).__name__}: {error}") from error
        if (not isinstance(score, Real) and type(score).__name__ != "bool") or not math.isfinite(score):
            raise ValueError(f"{where}: --metric {self._metric} must return a number, and returned {score!r:.60}.")
        return float(score)

    def _answer(self, text: str) -> str | None:
        """The last match after any reasoning, or its first group if the pattern has one."""
        text = text.rpartition(_END_OF_REASONING)[2]
        if self._pattern is None:
            return text.strip()
        matches = list(self._pattern.finditer(text))
        return (matches[-1][min(1, self._pattern.groups)] or "").strip() if matches else None


def _exact_match(reply: str, reference: str) -> float:
    return 100.0 * (reply.split() == reference.split())


def _load_function(metric: str) -> Callable[[str, str], float]:
    file, _, name = metric.rpartition(":")
    path = Path(file).expanduser()
    if path.suffix != ".py" or not name.isidentifier():
        raise ValueError(f"--metric {metric} is neither {EXACT_MATCH} nor of the form file.py:function.")
    if not path.is_file() or not (spec := importlib.util.spec_from_file_location("flora_hf_metric", path)):
        raise ValueError(f"--metric {metric}: {path} does not exist.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)  # type: ignore[union-attr]
    except Exception as error:  # the user's own code
        raise ValueError(f"--metric {metric}: running {path} failed with {type(error).__name__}: {error}") from error
    if not callable(function := getattr(module, name, None)):
        raise ValueError(f"--metric {metric}: {path} has no function {name}.")
    return function
