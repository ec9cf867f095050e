"""A few replies of the model, before and after training, for a person to read."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from flora_hf.app.files.terminal import one_line
from flora_hf.app.files.writing import write_atomically
from flora_hf.messages import logger

SHARE = 0.1  # of the time of training, for the replies before and after it together
LEAST_SECONDS = 5  # that replies may take, however short the run is
PASSES_IN_A_STEP = 2  # over the offloaded weights, at least. A token takes one
SHOWN_ROWS, SHOWN_CHARACTERS = 3, 200
_TITLES = {"question": "Prompt", "reference": "Expected", "before": "Before", "after": "After"}


class ReplyTimer:
    """Ends the replies of an offloaded model in time, since each token takes a pass of its weights over the bus.

    It is a stopping criterion for `generate`. Before training only the number of steps is known, so the replies get
    half of the share of the least time that those can take. Afterwards they get the rest, by the clock.
    """

    def __init__(self, steps: int) -> None:
        self._affordable_tokens, self._spent = SHARE / 2 * PASSES_IN_A_STEP * steps, 0.0

    @contextmanager
    def timing(self, train_seconds: float) -> Iterator[None]:
        self._seconds, self._start = max(LEAST_SECONDS, SHARE * train_seconds - self._spent), time.monotonic()
        self._tokens, self._is_over = 0, False
        yield
        self._spent += time.monotonic() - self._start
        if self._is_over:
            logger.info(
                f"The sample replies end after {self._tokens} tokens, since offloaded or 8-bit weights make them slow. "
                "With --max_reply_length, they take as long as they need."
            )

    def __call__(self, input_ids: Tensor, scores: Any, **kwargs: Any) -> Tensor:
        self._tokens += 1
        # On a Mac, `generate` stops one token late.
        after_two_more = (time.monotonic() - self._start) * (1 + 2 / self._tokens)
        self._is_over = after_two_more > self._seconds and self._tokens + 2 > self._affordable_tokens
        return torch.full((len(input_ids),), self._is_over, device=input_ids.device)


def write_replies(path: Path, **by_moment: list[dict[str, str]]) -> None:
    """Each keyword, such as `before`, has the model's replies to the same rows."""
    rows = [
        {name: text for name, text in replies[0].items() if name != "reply"}
        | {moment: reply["reply"] for moment, reply in zip(by_moment, replies, strict=True)}
        for replies in zip(*by_moment.values(), strict=True)
    ]
    if rows:
        write_atomically(path, json.dumps(rows, indent=2, ensure_ascii=False) + "\n")
    else:  # those of a run that has since trained on
        path.unlink(missing_ok=True)


def shown_replies(path: Path) -> list[str]:
    """Paragraphs for the terminal, from what `write_replies` wrote."""
    rows = json.loads(path.read_bytes()) if path.exists() else []
    titles = _TITLES if rows and "after" in rows[0] else _TITLES | {"before": "Reply"}
    shown = [{title: row[name] for name, title in titles.items() if name in row} for row in rows[:SHOWN_ROWS]]
    paragraphs = [
        "\n".join(f"{title:10}{one_line(text, SHOWN_CHARACTERS) or '(empty)'}" for title, text in row.items())
        for row in shown
    ]
    is_cut = len(rows) > SHOWN_ROWS or any(len(text) > SHOWN_CHARACTERS for row in shown for text in row.values())
    return [*paragraphs, f"All replies are in {path}, in full."] if is_cut else paragraphs
