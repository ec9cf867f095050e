"""Which Trainer is asking for an optimizer, and which optimizer a Trainer has."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from flora_hf.config import FloraConfig

# `Trainer.get_optimizer_cls_and_kwargs` is static and may get no model, so we find the Trainer by its arguments.
trainers: "weakref.WeakSet[Any]" = weakref.WeakSet()
current_request: ContextVar[tuple[Any, FloraConfig | None]] = ContextVar("request", default=(None, None))


@contextmanager
def requesting_flora(trainer: Any, config: FloraConfig | None) -> Iterator[None]:
    """Inside, this Trainer's lookup finds FLORA whatever `args.optim` says. The callback and the subclasses use it."""
    token = current_request.set((trainer, config))
    try:
        yield
    finally:
        current_request.reset(token)


def unwrap(optimizer: Any) -> Any:
    """The optimizer inside accelerate's wrappers. Each call of `train()` wraps it once more."""
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    return optimizer
