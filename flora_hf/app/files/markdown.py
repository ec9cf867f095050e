"""Writing Markdown in which users' text stays text."""

import re
from collections.abc import Mapping, Sequence

# What starts Markdown markup. An underscore inside a word does not, nor does an ampersand that starts no entity.
_MARKUP = re.compile(r"[\\`*\[\]<>~$]|(?<![^\W_])_|_(?![^\W_])|&(?=#?\w+;)|#(?=#* *$)")


def plain(text: object) -> str:
    """Escape `text` so that Markdown shows it literally, on one line. `markdown` escapes the `|` of table cells."""
    return _MARKUP.sub(r"\\\g<0>", " ".join(str(text).split()))


def markdown(rows: Sequence[Mapping[str, str]]) -> str:
    titles = [title for title in dict.fromkeys(key for row in rows for key in row) if any(r.get(title) for r in rows)]
    rule = ["---", *["---:"] * (len(titles) - 1)]
    lines = [titles, rule, *([row.get(title, "") for title in titles] for row in rows)]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def code_block(text: str, language: str) -> str:
    """The fence is longer than any run of backticks in `text`, which therefore cannot end it."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text}\n{fence}"
