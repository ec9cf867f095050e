"""Dividing the rows of a batch among micro-batches of at most so many tokens. A longer row goes alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from flora_hf.packing.layout import Layout, Placed

IGNORED = -100  # the label that cross_entropy ignores
SHORTEST_SHARED = 8  # tokens; a shorter start saves less than gathering its keys costs
FEWEST_PADDED = 512  # tokens; a padded micro-batch of fewer takes even rows that are mostly padding


class PlacedImage(NamedTuple):
    """An image, whose tokens lie from `start` to before `end` in its row."""

    start: int
    end: int
    key: int  # equal for equal images
    source: Any  # what its pixels are made from


class TokenRow(NamedTuple):
    """One row without its padding."""

    input_ids: np.ndarray
    labels: np.ndarray
    images: Sequence[PlacedImage] = ()


@dataclass
class _Group:
    rows: list[int] = field(default_factory=list)
    tokens: float = 0


class Division:
    """Divides rows that are packed.

    Args:
        lengths: Of each row, in tokens.
        shareable: At [i, j], how many of its first tokens row i can take from row j. By default none.
        shared_cost: The memory of a token that a row takes from another, beside that of one of its own.
    """

    def __init__(self, lengths: Sequence[int], shareable: np.ndarray | None = None, shared_cost: float = 0) -> None:
        self._lengths, self._shareable, self._shared_cost = lengths, shareable, shared_cost

    def groups(self, capacity: int, fewest: int = 1, together: int = 1, kinds: Sequence[Any] = ()) -> list[list[int]]:
        """The rows of each micro-batch. The longest go first, each to where it adds the fewest tokens.

        Every `together` rows in turn stay side by side, as the two of a preference do. Rows whose `kinds` differ
        never share a micro-batch, and the lower kind goes first: dynamic RoPE keeps the frequencies of a longer pass.
        """
        groups: list[_Group] = []
        units = [list(range(first, first + together)) for first in range(0, len(self._lengths), together)]
        for unit in sorted(units, key=lambda unit: -sum(self._lengths[row] for row in unit)):
            alike = (group for group in groups if not kinds or kinds[group.rows[0]] == kinds[unit[0]])
            costs = [(self._cost(unit, group.rows), group) for group in alike]
            fitting = [(cost, group) for cost, group in costs if group.tokens + cost <= capacity]
            if not fitting:
                groups.append(_Group())
                fitting = [(self._cost(unit, []), groups[-1])]
            cost, group = min(fitting, key=lambda pair: pair[0])
            group.rows += unit
            group.tokens += cost
        divided = [group.rows for group in groups]
        while len(divided) < fewest:
            rows = max(divided, key=len)
            if len(rows) == together:
                raise ValueError(f"{len(self._lengths)} rows cannot fill {fewest} micro-batches.")
            divided.append([row for place, row in enumerate(rows) if place // together % 2])
            rows[:] = [row for row in rows if row not in divided[-1]]
        return sorted(divided, key=lambda rows: kinds[rows[0]]) if kinds else divided

    def _cost(self, unit: list[int], earlier: list[int]) -> float:
        return sum(self._added_tokens(row, earlier + unit[:place]) for place, row in enumerate(unit))

    def layout(self, rows: Sequence[int]) -> Layout:
        return Layout([Placed(self._lengths[row], *self._source(row, rows[:place])) for place, row in enumerate(rows)])

    def _added_tokens(self, row: int, earlier: Sequence[int]) -> float:
        return self._lengths[row] - self._source(row, earlier)[0] * (1 - self._shared_cost)

    def _source(self, row: int, earlier: Sequence[int]) -> tuple[int, int]:
        """The most tokens that `row` can take from one of the `earlier` rows, and that row's place among them."""
        if self._shareable is None or not earlier:
            return 0, 0
        shared = self._shareable[row, earlier]
        return int(shared.max()), int(shared.argmax())


class PaddedDivision(Division):
    """Divides rows that are padded, so that each takes as many tokens as the longest of its micro-batch."""

    def _added_tokens(self, row: int, earlier: Sequence[int]) -> float:
        longest = self._lengths[earlier[0] if earlier else row]
        return longest if 2 * self._lengths[row] > longest or len(earlier) * longest < FEWEST_PADDED else np.inf


def shareable_starts(rows: Sequence[TokenRow]) -> np.ndarray:
    """At [i, j], the tokens at the start of row i that row j has too, and from which row i learns nothing."""
    ids = [_with_image_keys(row) for row in rows]
    order = sorted(range(len(rows)), key=lambda row: ids[row].tobytes())
    # In this order, two rows have as much in common as the least of the neighbours between them.
    neighbours = [_common_length(ids[one], ids[other]) for one, other in pairwise(order)]
    common = np.zeros((len(rows), len(rows)), dtype=np.int64)
    for place, row in enumerate(order[:-1]):
        later = order[place + 1 :]
        common[row, later] = common[later, row] = np.minimum.accumulate(neighbours[place:])
    shareable = np.minimum(common, np.array([_first_predictor(row) for row in rows])[:, None])
    return np.where(shareable < SHORTEST_SHARED, 0, shareable)


def _with_image_keys(row: TokenRow) -> np.ndarray:
    """Two images have the same tokens, so a start that rows share ends at the first image in which they differ."""
    ids = row.input_ids.astype(np.int64)
    for image in row.images:
        ids[image.start : image.end] = -1 - image.key
    return ids


def _common_length(one: np.ndarray, other: np.ndarray) -> int:
    length = min(len(one), len(other))
    return int(np.append(one[:length] != other[:length], True).argmax())


def _first_predictor(row: TokenRow) -> int:
    """The first position that predicts a label, or else the last. A row keeps its own tokens from there on."""
    return int(np.append(row.labels[1:] != IGNORED, True).argmax())
