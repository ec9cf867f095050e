"""Output that may go away, as when the terminal is closed, or Ctrl-C ends `tee` before it ends us."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any


@contextmanager
def surviving_closed_output() -> Iterator[None]:
    """Inside, what cannot be written to the standard output or error is dropped, so that training can still save."""
    output, errors = _DroppingStream(sys.stdout), _DroppingStream(sys.stderr)
    try:
        with redirect_stdout(output), redirect_stderr(errors):
            yield
    finally:
        for stream in (output, errors):  # or Python's own last flush would fail, and change the exit status
            stream.flush()


class _DroppingStream:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def __eq__(self, other: object) -> bool:  # tqdm compares its stream with `sys.stderr`
        return other is self or other is self._stream

    def __hash__(self) -> int:
        return hash(self._stream)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, method: Callable[..., Any], *arguments: Any) -> None:
        try:
            method(*arguments)
        except OSError:  # from now on the null device stands in, also for code that kept the original stream
            with open(os.devnull, "w") as null:
                os.dup2(null.fileno(), self._stream.fileno())
