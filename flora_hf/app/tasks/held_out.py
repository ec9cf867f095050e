"""Which examples are held out for validation. Those that share a prompt or a conversation's start stay together."""

from collections import Counter
from collections.abc import Sequence
from itertools import chain

import numpy as np

Starts = Sequence[Sequence[int]]  # for each example, hashes of ever longer starts of its prompt


def groups_of(starts: Starts) -> list[int | None]:
    """For each example, the shortest of its starts that at most half of them have. None if most have its whole prompt.

    A start that most examples have, such as a greeting or a worked example, tells none of them apart.
    """
    counts = Counter(chain.from_iterable(map(set, starts)))
    return [next((start for start in own if 2 * counts[start] <= len(starts)), None) for own in starts]


def with_new_prompts(starts: Starts, count: int) -> np.ndarray | None:
    """Mark whole groups with about `count` examples. None if there are too few prompts to do without one."""
    groups = groups_of(starts)
    sizes = Counter(group for group in groups if group is not None)
    if sizes.total() < 2 * count:
        return None
    held, room = set(), count
    for group in sorted(sizes):  # the order of hashes depends on no seed, and barely changes as rows are added
        if sizes[group] <= room:
            held.add(group)
            room -= sizes[group]
    if 2 * room > count and (others := sorted(sizes.keys() - held)):
        held.add(min(others, key=sizes.__getitem__))
    return np.array([group in held for group in groups])


def with_lowest_keys(keys: np.ndarray, count: int) -> np.ndarray:
    """Mark `count` examples, and all copies of them."""
    return keys <= np.partition(keys, count - 1)[count - 1]
