"""CUDA's causal attention over rows of different lengths. torch's public `varlen_attn` covers fewer GPUs and versions.

Queries, keys and values are (1, tokens, heads, width), or lack the first axis where a kernel says so. A row may have
more keys than queries, and its last query then sees them all.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.backends import cuda

_CAUSAL_FROM_LAST_KEY = 2  # a `custom_mask_type`


class Bounds(NamedTuple):
    """Where each row's queries and keys start, and where the last end, in int32; and the most that a row has."""

    queries: Tensor
    keys: Tensor
    most_queries: int
    most_keys: int


class Kernel(NamedTuple):
    attend: Callable[..., Tensor]  # (query, key, value, bounds, scale)
    takes_groups: bool  # of heads that share their keys and values
    axes: int  # 3 if its tensors lack the first axis


def find_kernel(query: Tensor, key: Tensor, value: Tensor) -> Kernel | None:
    if not query.is_cuda or torch.version.hip:
        return None
    query, key, value = (part.transpose(1, 2) for part in (query, key, value))
    has_flash = cuda.can_use_flash_attention(cuda.SDPAParams(query, key, value, None, 0.0, True, True))
    if has_flash and query.shape[-1] % 8 == 0:  # `scaled_dot_product_attention` would pad other widths
        return Kernel(_flash, takes_groups=True, axes=3)
    if cuda.can_use_efficient_attention(cuda.SDPAParams(key, key, value, None, 0.0, True, False)):
        return Kernel(_efficient, takes_groups=False, axes=4)
    return None


def _flash(query: Tensor, key: Tensor, value: Tensor, bounds: Bounds, scale: float | None) -> Tensor:
    return torch.ops.aten._flash_attention_forward(query, key, value, *bounds, 0.0, True, False, scale=scale)[0]


def _efficient(query: Tensor, key: Tensor, value: Tensor, bounds: Bounds, scale: float | None) -> Tensor:
    attend = torch.ops.aten._efficient_attention_forward
    return attend(query, key, value, None, *bounds, 0.0, _CAUSAL_FROM_LAST_KEY, True, scale=scale)[0]
