"""Grouped-query attention that saves one key and value for each group of heads, and not a copy for each head.

With an attention mask, transformers repeats keys and values, whatever the kernel. Without one it never does. Where
CUDA's flash kernel does not apply, as in fp32 and on older GPUs, torch then falls back to saving all scores.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch.backends import cuda

from flora_hf.lean.rebuilding import call_on_built


def kernel_takes_groups(
    query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, dropout: float, is_causal: bool
) -> bool:
    """Whether a fused kernel accepts these keys and values without repeating them."""
    if query.is_cuda:
        return cuda.can_use_flash_attention(cuda.SDPAParams(query, key, value, mask, dropout, is_causal, True))
    return dropout == 0 and key.shape[-1] == value.shape[-1]


def attend_repeated(attend: Callable[..., Tensor], query: Tensor, key: Tensor, value: Tensor, **options: Any) -> Tensor:
    """Call `attend` with a key and a value for each head, but save them unrepeated for the backward pass."""
    build = partial(repeat, groups=query.shape[1] // key.shape[1])
    return call_on_built(partial(attend, query, **options), build, [key], [value])


def repeat(heads: Tensor, groups: int) -> Tensor:
    return heads if groups == 1 else heads.unsqueeze(2).expand(-1, -1, groups, -1, -1).flatten(1, 2).contiguous()
