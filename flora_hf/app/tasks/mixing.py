"""Mixing sources of training rows, each with its own number of rows in an epoch. Weights and replay both do that."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import datasets
import numpy as np

from flora_hf.app.tasks.task import Split


class Share(NamedTuple):
    """An epoch takes `size` of the rows from their start, and begins again if they are too few."""

    rows: Any  # a `datasets.Dataset`
    lengths: Any  # of each row in tokens
    size: int


def mixed(train: Split, shares: Sequence[Share]) -> Split:
    """Return the split with the shares as its rows, one after the other. The sampler shuffles them."""
    taken = [(share, np.resize(np.arange(len(share.rows)), share.size)) for share in shares]
    rows = datasets.concatenate_datasets([share.rows.select(places) for share, places in taken])
    return train._replace(rows=rows, lengths=np.concatenate([np.take(own.lengths, places) for own, places in taken]))


def weighted(train: Split, places: np.ndarray, keys: np.ndarray, weight: float) -> Share:
    """The share of the rows at `places`. A fraction takes those with the lowest keys, as a file may be sorted."""
    if weight % 1:
        places = places[np.argsort(keys[places], kind="stable")]
    return Share(train.rows.select(places), train.lengths[places], max(1, round(weight * len(places))))
