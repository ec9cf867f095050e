"""Lets a training loop compute the 2-norm of a sketched gradient in any of the usual ways.

A sketch has about the same sum of squares as the gradient, but none of its entries. So flattening, casting,
concatenating or squaring it, as in `grad.float().pow(2).sum()`, gives a `Magnitude`, which can only be reduced.
"""

import math
from typing import Any, Self

import torch
from torch import Tensor

from flora_hf.compat import tensors
from flora_hf.optim.layout import sum_dtype

aten = torch.ops.aten

_REARRANGEMENTS = (aten.view, aten.reshape, aten.flatten, aten.t, aten.transpose, aten.permute, aten.unsqueeze)
_ALIASES = (*_REARRANGEMENTS, aten.detach, aten.alias)


class Magnitude(Tensor):
    """A tensor of which only the sum of squares is known, which is that of `parts`.

    If `is_squared`, its entries have been squared already, so what is known is their sum.
    """

    parts: list[Tensor]
    weight_name: str
    is_squared: bool
    is_alias: bool  # whether it is a view of the gradient, so that scaling it in place scales the gradient

    __torch_function__ = tensors.no_torch_function

    @staticmethod
    def __new__(cls, like: Tensor, parts: list[Tensor], name: str, squared: bool = False, alias: bool = False) -> Self:
        self = tensors.make_wrapper(cls, like.shape, like.stride(), dtype=like.dtype, device=parts[0].device)
        self.parts, self.weight_name, self.is_squared, self.is_alias = parts, name, squared, alias
        return self

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Magnitude(of the gradient of {self.weight_name}, shape={tuple(self.shape)})"

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if any(kind is not cls for kind in types):
            return NotImplemented
        return towards_norm(func, args, kwargs or {})


def towards_norm(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Apply `func` to arguments that include a `Magnitude`, or raise an error if it would need the entries."""
    operation, first, others = func.overloadpacket, args[0], args[1:]
    found = [leaf for leaf in tensors.tree_leaves((args, kwargs)) if isinstance(leaf, Magnitude)]
    name = found[0].weight_name

    def like(**changes: Any) -> Tensor:
        """Run the operation on meta tensors, which gives the result's shape and dtype."""
        shapes = tensors.tree_map_only(Tensor, _on_meta, args)
        return func(*shapes, **{**kwargs, **changes})

    if operation in (aten.cat, aten.stack) and not any(member.is_squared for member in found):
        return Magnitude(like(), [part for member in first for part in getattr(member, "parts", [member])], name)
    if isinstance(first, Magnitude):
        if operation in _ALIASES:
            return Magnitude(like(), first.parts, name, first.is_squared, first.is_alias)
        if operation in (aten.abs, aten.clone):
            return Magnitude(like(), [part.clone() for part in first.parts], name, first.is_squared)
        if operation is tensors.CONVERT and kwargs.get("dtype", first.dtype).is_floating_point:
            parts = [part.to(kwargs.get("device") or part.device, copy=True) for part in first.parts]
            return Magnitude(like(device="meta"), parts, name, first.is_squared)
        if first.is_squared and operation in (aten.sum, aten.mean) and like().numel() == 1:
            total = _norm(first).square().reshape(like().shape)
            return total / first.numel() if operation is aten.mean else total
        if not first.is_squared and (result := _apply_to_unsquared(operation, first, others, like)) is not None:
            return result
    raise RuntimeError(
        f"FLORA keeps the gradient of {name} as a sketch, which does not support {func}. "
        "It supports the 2-norm, scaling, zeroing and assignment. To read the dense gradient, use "
        "`weight.register_hook`; to edit its entries, leave the weight out of `target_modules`. "
        "To use another optimizer, call `detach()` on Flora."
    )


def _apply_to_unsquared(operation: Any, first: Magnitude, others: Any, like: Any) -> Tensor | None:
    other = others[0] if others else None
    with_itself = isinstance(other, Magnitude) and _same_entries(first, other)
    is_two = isinstance(other, int | float) and other == 2
    if operation is aten.linalg_vector_norm and (other is None or is_two) and like().numel() == 1:
        return _norm(first).reshape(like().shape)
    if (operation is aten.pow and is_two) or (operation is aten.mul and with_itself):
        return Magnitude(like(), [_norm(first)], first.weight_name, squared=True)
    if operation in (aten.dot, aten.vdot) and with_itself:
        return _norm(first).square()
    if operation in (aten.mul_, aten.div_) and is_scalar(other) and first.is_alias:
        operation(first.parts[0], other)
        return first
    if operation in (aten.isnan, aten.isinf):
        return torch.cat([operation(part).reshape(-1) for part in first.parts])
    return None


def is_scalar(value: Any) -> bool:
    return isinstance(value, int | float) or (isinstance(value, Tensor) and math.prod(value.shape) == 1)


def _same_entries(first: Magnitude, second: Magnitude) -> bool:
    are_aliases = first.is_alias and second.is_alias and first.parts[0] is second.parts[0]
    return first is second or (are_aliases and (first.shape, first.stride()) == (second.shape, second.stride()))


def _norm(magnitude: Magnitude) -> Tensor:
    norms = [torch.linalg.vector_norm(part, dtype=sum_dtype(part)) for part in magnitude.parts]
    return norms[0] if len(norms) == 1 else torch.linalg.vector_norm(torch.stack(norms))


def _on_meta(tensor: Tensor) -> Tensor:
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="meta")
