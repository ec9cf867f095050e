"""transformers chooses kernels anew at each switch between `train()` and `eval()` of a pretrained model.

That resets the `forward` of norms and activations, also where it finds no kernel, and so removes ours.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from torch import nn

_CHOOSERS = ("set_use_kernels", "reset_kernels")


def after_kernels_change(model: nn.Module, action: Callable[[], None], undo: ExitStack) -> None:
    for module in model.modules():
        for name in _CHOOSERS:
            if hasattr(type(module), name) and name not in vars(module):
                vars(module)[name] = _Followed(module, name, action)
                undo.callback(vars(module).pop, name, None)


class _Followed:
    """Stands in for one method of one module."""

    def __init__(self, module: nn.Module, name: str, action: Callable[[], None]) -> None:
        self._module, self._name, self._action = module, name, action

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        result = getattr(type(self._module), self._name)(self._module, *args, **kwargs)
        self._action()
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._module, self._name)  # a copy of the model is plain
