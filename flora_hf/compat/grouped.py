"""Grouped matrix products, in which each expert multiplies its own range of the tokens."""

from typing import Any

import torch
from torch import Tensor


def is_grouped_product(func: Any) -> bool:
    """Whether `func(tokens, matrices, offs=ends)` is torch's kernel, or the loop that transformers has in its place."""
    return getattr(func, "__name__", "").partition(".")[0] in ("_grouped_mm", "grouped_mm", "grouped_mm_fallback")


def has_grouped_kernel(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)


def can_multiply_groups(left: Tensor, right: Tensor) -> bool:
    """Whether `multiply_groups` accepts these factors, and spares a GPU the launches of a loop in Python."""
    if left.dtype != torch.bfloat16 or not has_grouped_kernel(left.device):
        return False
    return all(factor.is_contiguous() and factor.shape[1] % 8 == 0 for factor in (left, right))  # rows of 16 bytes


def multiply_groups(left: Tensor, right: Tensor, ends: Tensor) -> Tensor:
    """Return leftᵀ right for each group of tokens, as (groups, left's width, right's width)."""
    is_empty = ends.diff(prepend=ends.new_zeros(1)) == 0  # a kernel need not write the result of such a group
    return torch._grouped_mm(left.T, right, offs=ends).masked_fill_(is_empty.view(-1, 1, 1), 0)
