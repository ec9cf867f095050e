"""Which Trainer asks for an optimizer. `Trainer.get_optimizer_cls_and_kwargs` is static, and may get no model."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from flora_hf.config import FloraConfig

trainers: "weakref.WeakSet[Any]" = weakref.WeakSet()


class Request(NamedTuple):
    """For FLORA, made by a callback or a subclass, whatever `args.optim` says."""

    trainer: Any
    config: FloraConfig | None


_request: ContextVar[Request | None] = ContextVar("request", default=None)


@contextmanager
def requesting(trainer: Any, config: FloraConfig | None) -> Iterator[None]:
    token = _request.set(Request(trainer, config))
    try:
        yield
    finally:
        _request.reset(token)


def request_with(args: Any) -> Request | None:
    request = _request.get()
    return request if request is not None and request.trainer.args is args else None
