"""Replaces the `forward` of one module, and restores it later."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor, nn

from flora_hf.compat.autograd import is_transforming
from flora_hf.compat.modules import forward_slot


class ForwardOverride:
    """A callable that installs itself as the `forward` of one module, whose class stays as it is.

    A subclass implements `__call__`, and can reach the replaced forward as `original`.
    """

    kind: ClassVar[type[nn.Module]]  # the class of the modules that this replaces

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self._is_removed = False
        self._slot = forward_slot(module)
        self._was_bound = self._slot in vars(module)
        self.original: Callable[..., Tensor] = getattr(module, self._slot)
        self.__signature__ = inspect.signature(self.original)  # transformers looks at what a forward accepts
        setattr(module, self._slot, self)

    @property
    def active(self) -> bool:
        """False after `remove` and under `torch.func` or forward-mode autograd. Calls must then go to `original`."""
        return not self._is_removed and not is_transforming()

    @classmethod
    def covers(cls, module: nn.Module) -> bool:
        """Whether `module` is known to compute exactly what `kind` does."""
        return cls.runs_forward_of(cls.kind, module)

    @staticmethod
    def runs_forward_of(kind: type[nn.Module], module: nn.Module) -> bool:
        """Whether calling `module` runs the forward of `kind`, with no subclass or patch in between."""
        forward = getattr(module, forward_slot(module))
        return getattr(forward, "__func__", None) is kind.forward and forward.__self__ is module

    def remove(self) -> None:
        self._is_removed = True  # other code may have wrapped this object since, and will go on calling it
        if vars(self.module).get(self._slot) is not self:
            return
        if self._was_bound:
            setattr(self.module, self._slot, self.original)
        else:
            delattr(self.module, self._slot)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the model, such as a moving average or a reference policy, gets the original forward.
        return getattr, (self.module, "forward")
