"""Output that may go away, as when the terminal is closed, or Ctrl-C ends `tee` before it ends us."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from wrapt import ObjectProxy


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


class _DroppingStream(ObjectProxy):
    def write(self, text: str) -> int:
        self._attempt(self.__wrapped__.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self.__wrapped__.flush)

    def _attempt(self, method: Callable[..., Any], *arguments: Any) -> None:
        try:
            method(*arguments)
        except OSError:  # from now on the null device stands in, also for code that kept the original stream
            with open(os.devnull, "w") as null:
                os.dup2(null.fileno(), self.__wrapped__.fileno())
