"""Standing in for the `forward` of one module, and giving it back."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor, nn

from flora_hf.compat.autograd import is_transforming
from flora_hf.compat.modules import forward_slot


class ForwardOverride:
    """Stands in for the `forward` of one module, whose class stays as it is."""

    kind: ClassVar[type[nn.Module]]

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
        """Otherwise a call must go to `original`."""
        return not self._is_removed and not is_transforming()

    @classmethod
    def covers(cls, module: nn.Module) -> bool:
        """Whether `module` is known to compute exactly what `kind` does."""
        return cls.runs_forward_of(cls.kind, module)

    @staticmethod
    def runs_forward_of(kind: type[nn.Module], module: nn.Module) -> bool:
        forward = getattr(module, forward_slot(module))
        return getattr(forward, "__func__", None) is kind.forward and forward.__self__ is module

    def remove(self) -> None:
        self._is_removed = True  # in case someone has wrapped us since
        if vars(self.module).get(self._slot) is not self:
            return
        if self._was_bound:
            setattr(self.module, self._slot, self.original)
        else:
            delattr(self.module, self._slot)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the model, such as a moving average or a reference policy, must be plain.
        return getattr, (self.module, "forward")
