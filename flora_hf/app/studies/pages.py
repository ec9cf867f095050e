"""Refreshing the tables of a Markdown page, each between `<!-- report: NAME -->` and `<!-- /report -->`."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from flora_hf.app.files.writing import write_atomically
from flora_hf.messages import suggest

_OPENING = re.compile(r"^<!-- report: (\S+) -->$", re.MULTILINE)
_CLOSING = "<!-- /report -->"


def refresh(pages: Sequence[Path], sections: Mapping[str, str]) -> None:
    """Put each section into the pages that ask for it. If any page has an error, none is changed."""
    texts = {page: _refreshed(page, sections) for page in pages}
    for page, text in texts.items():
        write_atomically(page, text)


def _refreshed(page: Path, sections: Mapping[str, str]) -> str:
    text, *parts = _OPENING.split(page.read_text(encoding="utf-8"))
    if not parts:
        raise ValueError(f"{page} has no place for a table. Add the lines <!-- report: NAME --> and {_CLOSING}.")
    for name, following in zip(parts[::2], parts[1::2], strict=True):
        if name not in sections:
            raise ValueError(f"{page} has a place for {name!r}, which no result file fills. {suggest(name, sections)}")
        if _CLOSING not in following:
            raise ValueError(f"{page}: the place for {name!r} does not end. Add the line {_CLOSING}.")
        text += f"<!-- report: {name} -->\n\n{sections[name]}\n\n{following[following.index(_CLOSING) :]}"
    return text
