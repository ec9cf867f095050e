"""The result of one check."""

from collections.abc import Callable
from typing import Literal, NamedTuple


class Finding(NamedTuple):
    check: str
    status: Literal["ok", "FAILED", "skipped"]
    detail: str


class Unavailable(Exception):
    """The device cannot do this without FLORA either."""


def examine(check: str, run: Callable[[], tuple[bool, str]]) -> Finding:
    """A crash is a finding too, and the other checks go on."""
    try:
        holds, detail = run()
    except Unavailable as reason:
        return Finding(check, "skipped", str(reason))
    except Exception as error:
        frame = error.__traceback__
        while frame and frame.tb_next:
            frame = frame.tb_next
        place = f" in {frame.tb_frame.f_globals.get('__name__')}, line {frame.tb_lineno}" if frame else ""
        return Finding(check, "FAILED", f"{type(error).__name__}{place}: {first_line(error)}")
    return Finding(check, "ok" if holds else "FAILED", detail)


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]
