"""The function with which TRL's trainers multiply by the head's weight themselves. TRL is never imported here."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

_MODULE, _FUNCTION = "trl.trainer.utils", "_ChunkedLogProbFunction"

# Gets TRL's own `apply` and the arguments by name. Returns None to leave the call to TRL.
Handler = Callable[[Callable[..., Any], dict[str, Any]], Any]

_handlers: list[Handler] = []


@contextmanager
def intercepting_log_probs(handler: Handler) -> Iterator[None]:
    module = sys.modules.get(_MODULE)
    if not hasattr(module, _FUNCTION):
        yield
        return
    if not _handlers:
        setattr(module, _FUNCTION, _offering_to_handlers(getattr(module, _FUNCTION)))
    _handlers.append(handler)
    try:
        yield
    finally:
        _handlers.remove(handler)
        if not _handlers:
            setattr(module, _FUNCTION, getattr(module, _FUNCTION).original)


def _offering_to_handlers(original: Any) -> SimpleNamespace:
    names = list(inspect.signature(original.forward).parameters)[1:]

    def apply(*args: Any) -> Any:
        results = (handler(original.apply, dict(zip(names, args, strict=False))) for handler in _handlers)
        return next((result for result in results if result is not None), None) or original.apply(*args)

    return SimpleNamespace(apply=apply, original=original)
