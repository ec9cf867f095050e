"""The package's logger, and wording that errors and logs share."""

import difflib
import logging
import platform
import re
import shlex
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

logger = logging.getLogger("flora_hf")

SCORE_TITLES = {
    "rouge1": "ROUGE-1", "rouge2": "ROUGE-2", "rougeL": "ROUGE-L", "bleu": "BLEU", "perplexity": "Perplexity",
    "accuracy": "Accuracy", "macro_f1": "Macro F1", "exact_match": "Exact match", "score": "Score",
}  # fmt: skip


@contextmanager
def without_warnings_in_logs() -> Iterator[None]:
    """Inside, every logger of this process shows only errors."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


@contextmanager
def without_message(name: str, words: str) -> Iterator[None]:
    """Inside, the logger `name` drops the messages that have these words."""

    def lacks_words(record: logging.LogRecord) -> bool:
        return words not in record.getMessage()

    logging.getLogger(name).addFilter(lacks_words)
    try:
        yield
    finally:
        logging.getLogger(name).removeFilter(lacks_words)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or else lists them."""
    names = sorted(known)
    if close := difflib.get_close_matches(name, names, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."


def first_line(error: BaseException) -> str:
    """The start of another library's error, for quoting in a message."""
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__


def format_bytes(count: float) -> str:
    if abs(count) >= 10 * 2**30:
        return f"{count / 2**30:,.1f} GiB"
    if abs(count) < 2**17:
        return f"{count / 2**10:.0f} KiB"
    return f"{count / 2**20:,.{0 if abs(count) >= 10 * 2**20 else 1}f} MiB"


def parse_size(text: str) -> int:
    """Return the size in bytes. 24G means 24GiB, as it does on a GPU's box."""
    match = re.fullmatch(r"\s*(\d{1,15}\.?\d*)\s*([kmgt])(ib|b)?\s*", text.lower())
    if not match or not float(match[1]):
        raise ValueError(f"{text!r} is not a size. Write it as 24GiB, 16GB or 800MiB.")
    return round(float(match[1]) * (1000 if match[3] == "b" else 1024) ** (" kmgt".index(match[2])))


def size_as_typed(count: int) -> str:
    """What `parse_size` reads back, rounded up to a KiB."""
    unit = next((power for power in (3, 2) if count % 1024**power == 0), 1)
    return f"{-(-count // 1024**unit)}{' KMG'[unit]}iB"


def shell_line(words: Iterable[str]) -> str:
    """The words, quoted so that a user can paste them into this system's shell."""
    return subprocess.list2cmdline(words) if platform.system() == "Windows" else shlex.join(words)


def missing_extra(purpose: str, package: str, extra: str) -> str:
    return f'{purpose} needs {package}. Run `pip install {package}`, or `pip install ".[{extra}]"` in a clone.'


def chunked_loss_is_off(cause: str, vocabulary: int) -> str:
    cost = format_bytes(1000 * vocabulary * 3 * 4)  # in fp32: the logits, their logarithms and their gradient
    return f"FLORA's chunked loss is off, which costs about {cost} for each 1,000 tokens of a micro-batch: {cause}."
