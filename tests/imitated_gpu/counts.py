"""What ran on the imitated device."""

from collections import defaultdict
from contextlib import contextmanager
from typing import NamedTuple

from tests.imitated_gpu import library


class Count(NamedTuple):
    calls: int = 0
    bytes: int = 0  # that the calls read and wrote
    multiply_adds: int = 0


@contextmanager
def counting():
    """Yield a dictionary that afterwards has a `Count` for each operator, and for `wait`, `to_device` and `to_host`."""
    before, counts = totals(), defaultdict(Count)
    yield counts
    for name, total in totals().items():
        if total != (earlier := before.get(name, Count())):
            counts[name] = Count(*(now - then for now, then in zip(total, earlier, strict=True)))


def totals():
    lines = map(str.split, library.load().read_counts().decode().splitlines())
    return {name: Count(*map(int, numbers)) for name, *numbers in lines}
