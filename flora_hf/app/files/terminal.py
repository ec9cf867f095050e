"""Showing users' text and a model's in a terminal, where it must stay text."""

import re

# Control characters but for the tab and the line break, those that reorder a line, and halves of a surrogate pair.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Write the characters that a terminal would obey as Python's escapes."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def shortened(text: str, length: int) -> str:
    """Leave out the middle of a text that has more than `length` characters."""
    return text if len(text) <= length else f"{text[: length // 2]} [...] {text[-(length // 2) :]}"


def one_line(text: object, length: int) -> str:
    return printable(shortened(" ".join(str(text).split()), length))
