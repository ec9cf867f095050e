"""Runs a function on one piece of a sequence after another, and recomputes each piece in the backward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from flora_hf.compat.tensors import only_memory_counts, tree_leaves, tree_map_only


class Pieces:
    """Calls a function for each of `count` pieces.

    The planner runs only the last piece and the first of each size, since the others peak no higher.
    """

    def __init__(self, count: int) -> None:
        self._left = count
        self._outputs: dict[torch.Size, Any] = {}

    def run(self, function: Callable[..., Any], piece: Tensor, *others: Tensor | None) -> Any:
        """Return `function(piece, *others)`, and save only those arguments."""
        self._left -= 1
        if self._left and (like := self._outputs.get(piece.shape)) is not None:
            imitated = iter(_Imitated.apply(tree_leaves(like), piece, *others))
            return tree_map_only(Tensor, lambda _: next(imitated), like)
        if torch.is_grad_enabled():
            outputs = checkpoint(function, piece, *others, use_reentrant=False)
        else:
            outputs = function(piece, *others)
        if only_memory_counts(piece):
            self._outputs[piece.shape] = outputs
        return outputs


class _Imitated(torch.autograd.Function):
    """Allocates a piece's outputs and gradients, and computes nothing."""

    @staticmethod
    def forward(ctx: Any, likes: list[Tensor], *inputs: Tensor | None) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*inputs)
        return tuple(like.new_empty(like.shape) for like in likes)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> tuple[Tensor | None, ...]:
        parts = zip(ctx.saved_tensors, ctx.needs_input_grad[1:], strict=True)
        return None, *(part.new_empty(part.shape) if is_needed else None for part, is_needed in parts)


def sample_like(tensor: Tensor, axis: int, length: int) -> Tensor:
    """Return small, varied values in the shape of `tensor` with `length` along `axis`, without drawing any."""
    shape = torch.Size(length if index == axis else size for index, size in enumerate(tensor.shape))
    values = torch.arange(shape.numel(), dtype=torch.float32, device=tensor.device).remainder(1009).square().cos()
    return (0.3 * values).view(shape).to(tensor.dtype)


def is_close(pieced: Tensor, at_once: Tensor) -> bool:
    """Whether the two differ by no more than the rounding of 16 bits would explain."""
    error = (pieced.float() - at_once.float()).norm() if pieced.shape == at_once.shape else torch.inf
    return bool(error <= 0.02 * at_once.float().norm())
