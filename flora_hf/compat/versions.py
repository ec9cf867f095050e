"""Comparing the versions of libraries."""

import re


def release_of(version: str) -> tuple[int, ...]:
    """The major and minor numbers, so that a development version counts as its release."""
    return tuple(map(int, re.findall(r"\d+", version)[:2]))
