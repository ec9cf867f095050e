"""Tensor subclasses, dispatch and operators."""

from typing import Any

import torch
from torch import Tensor
from torch._subclasses import FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

__all__ = ["FakeTensor", "TorchDispatchMode", "tree_leaves", "tree_map_only"]

make_wrapper = Tensor._make_wrapper_subclass
no_torch_function: Any = torch._C._disabled_torch_function_impl
below_torch_function = torch._C.DisableTorchFunctionSubclass
without_torch_function = torch._C.DisableTorchFunction  # that of modes too
without_dispatch = torch._C._DisableTorchDispatch

UNSCALE_ALL = torch.ops.aten._amp_foreach_non_finite_check_and_unscale_
ZERO_ALL = torch.ops.aten._foreach_zero_
NORM_ALL = torch.ops.aten._foreach_norm
SCALE_ALL = torch.ops.aten._foreach_mul_, torch.ops.aten._foreach_div_
READ_ON_HOST = torch.ops.aten._local_scalar_dense.default
CONVERT = torch.ops.aten._to_copy
safe_softmax = torch.ops.aten._safe_softmax


def version(tensor: Tensor) -> int:
    """Grows with each change in place."""
    return tensor._version


class MemoryOnlyMode(FakeTensorMode):
    """Makes tensors without values, for a trace in which nothing but memory counts."""


def only_memory_counts(tensor: Tensor) -> bool:
    return isinstance(tensor, FakeTensor) and isinstance(tensor.fake_mode, MemoryOnlyMode)


class StandIn(Tensor):
    """A subclass that computes exactly as a plain tensor does."""

    def to_reuse(self, dtype: torch.dtype) -> Tensor:
        return self.to(dtype)


def cast_to_reuse(weight: Tensor, dtype: torch.dtype) -> Tensor:
    """`weight.to(dtype)`, for many products in a row. One that is stored in 8 bits is unpacked once for all."""
    return weight.to_reuse(dtype) if isinstance(weight, StandIn) else weight.to(dtype)


def written_arguments(operator: Any, args: Any, kwargs: Any) -> list[Any]:
    """The tensors that this call changes in place."""
    described = operator._schema.arguments
    given = dict(zip((argument.name for argument in described), args, strict=False)) | kwargs
    return tree_leaves([given.get(argument.name) for argument in described if argument.is_write])


def conversion_target(tensor: Tensor, args: Any, kwargs: Any) -> tuple[torch.device, torch.dtype] | None:
    """Where `tensor.to(*args, **kwargs)` would end. `None` if it also asks for a copy or another layout."""
    try:
        device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
    except RuntimeError:
        return None
    return None if layout else (torch.empty(0, device=device or tensor.device).device, dtype or tensor.dtype)
