"""Grouped matrix products, in which each expert multiplies its own range of the tokens."""

from typing import Any

import torch
from torch import Tensor, nn

MAJORS_WITH_KERNEL = (9, 10)  # compute capabilities: Hopper, and Blackwell for data centres


def is_grouped_product(func: Any) -> bool:
    """Whether `func(tokens, matrices, offs=ends)` is torch's kernel, or the loop that transformers has in its place."""
    return getattr(func, "__name__", "").partition(".")[0] in ("_grouped_mm", "grouped_mm", "grouped_mm_fallback")


def has_grouped_kernel(factor: Tensor) -> bool:
    """Where torch has none, it reads the ends of the groups on the host, and loops."""
    if not factor.is_cuda or factor.dtype != torch.bfloat16 or torch.version.hip:
        return False
    return torch.cuda.get_device_capability(factor.device)[0] in MAJORS_WITH_KERNEL


def multiply_in_loop(tokens: Tensor, matrices: Tensor, offs: Tensor) -> Tensor:
    """transformers' loop. Unlike torch's, it takes ends that are on the host already, and skips empty groups."""
    return torch.ops.transformers.grouped_mm_fallback(tokens, matrices, offs=offs)


def can_multiply_groups(left: Tensor, right: Tensor) -> bool:
    """Whether `multiply_groups` accepts these factors, and takes one kernel for them."""
    is_aligned = all(factor.is_contiguous() and factor.shape[1] % 8 == 0 for factor in (left, right))  # to 16 bytes
    return is_aligned and has_grouped_kernel(left)


def multiply_groups(left: Tensor, right: Tensor, ends: Tensor) -> Tensor:
    """Return leftᵀ right for each group of tokens, as (groups, left's width, right's width)."""
    is_empty = ends.diff(prepend=ends.new_zeros(1)) == 0  # a kernel need not write the result of such a group
    return torch._grouped_mm(left.T, right, offs=ends).masked_fill_(is_empty.view(-1, 1, 1), 0)


def always_group_experts(model: nn.Module) -> None:
    """For few tokens without gradients, transformers' default would copy each token's experts, up to hundreds of MB."""
    for module in model.modules():
        if hasattr(module, "has_gate") and module.config._experts_implementation == "auto":  # type: ignore[union-attr]
            vars(module.config)["_experts_implementation_internal"] = "grouped_mm"
