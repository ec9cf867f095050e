"""Questions to the autograd engine."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def will_execute(node: Any) -> bool:
    """Whether the running backward pass reaches `node`. Raises for a leaf that `autograd.grad` asks for."""
    return torch._C._will_engine_execute_node(node)


def after_backward(callback: Callable[[], None]) -> None:
    torch.autograd.Variable._execution_engine.queue_callback(callback)


def has_gradient_hooks(weight: Tensor) -> bool:
    return bool(weight._backward_hooks)


def is_transforming() -> bool:
    """Inside `torch.func` or forward-mode differentiation, which our autograd functions do not serve."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
