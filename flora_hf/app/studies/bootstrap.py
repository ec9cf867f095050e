"""The paired bootstrap (Koehn, 2004): both methods are scored on the same resampled test rows."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from flora_hf.app.tasks.metrics import from_rows

RESAMPLES = 1000


class Difference(NamedTuple):
    value: float
    low: float  # of the 95% interval
    high: float


def paired_difference(score: str, ours: Sequence[Any], theirs: Sequence[Any]) -> Difference:
    """Each side is a list of runs, whose scores are averaged. The interval covers the choice of rows, not of seeds."""
    sides = [[np.asarray(rows) for rows in runs] for runs in (ours, theirs)]

    def difference(selection: np.ndarray) -> float:
        first, second = (fmean(from_rows(score, rows[selection]) for rows in runs) for runs in sides)
        return first - second

    count, generator = len(sides[0][0]), np.random.RandomState(0)  # the one generator whose stream NumPy has frozen
    resampled = [difference(generator.randint(count, size=count)) for _ in range(RESAMPLES)]
    return Difference(difference(np.arange(count)), *np.percentile(resampled, [2.5, 97.5]).tolist())
