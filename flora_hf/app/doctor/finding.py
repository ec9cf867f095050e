"""The result of one check."""

import traceback
from collections.abc import Callable
from typing import Literal, NamedTuple

from flora_hf.messages import first_line


class Finding(NamedTuple):
    check: str
    status: Literal["ok", "FAILED", "skipped"]
    detail: str


class Unavailable(Exception):
    """Raised by a check that this device cannot run, with or without FLORA. The check then counts as skipped."""


def run_check(name: str, check: Callable[[], tuple[bool, str]]) -> Finding:
    """Call `check`, which returns whether it passed and a line of detail.

    An exception is reported as a failure, so that the remaining checks still run.
    """
    try:
        passed, detail = check()
    except Unavailable as reason:
        return Finding(name, "skipped", str(reason))
    except Exception as error:
        *_, (frame, line) = traceback.walk_tb(error.__traceback__)
        place = f"{frame.f_globals.get('__name__')}, line {line}"
        return Finding(name, "FAILED", f"{type(error).__name__} in {place}: {first_line(error)}")
    return Finding(name, "ok" if passed else "FAILED", detail)
