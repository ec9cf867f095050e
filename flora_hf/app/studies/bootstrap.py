"""The paired bootstrap (Koehn, 2004): both methods are scored on the same resampled test rows."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

import numpy as np

from flora_hf.app.tasks.metrics import from_rows

RESAMPLES = 1000


def paired_difference(score: str, ours: Sequence[Any], theirs: Sequence[Any]) -> tuple[float, ...]:
    """Return the difference in `score` between two methods, and the two ends of its 95% confidence interval.

    Each side is a list of runs, whose scores are averaged. The interval covers the choice of test rows, not of seeds.
    """
    sides = [[np.asarray(rows) for rows in runs] for runs in (ours, theirs)]

    def difference(selection: np.ndarray) -> float:
        first, second = (fmean(from_rows(score, rows[selection]) for rows in runs) for runs in sides)
        return first - second

    count, generator = len(sides[0][0]), np.random.RandomState(0)  # its numbers are the same in every NumPy version
    resampled = [difference(generator.randint(count, size=count)) for _ in range(RESAMPLES)]
    return difference(np.arange(count)), *np.percentile(resampled, [2.5, 97.5]).tolist()
