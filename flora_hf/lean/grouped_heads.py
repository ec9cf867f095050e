"""Grouped-query attention that saves one key and value for each group of heads, and not a copy for each head.

With an attention mask, transformers repeats keys and values, whatever the kernel. Without one it never does. Where
CUDA's flash kernel does not apply, as in fp32 and on older GPUs, torch then falls back to saving all scores.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.backends import cuda

from flora_hf.compat.tensors import version
from flora_hf.lean.rebuilding import call_on_built


def kernel_takes_groups(
    query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, dropout: float, is_causal: bool
) -> bool:
    """Whether a fused kernel accepts these keys and values without repeating them."""
    if query.is_cuda:
        return cuda.can_use_flash_attention(cuda.SDPAParams(query, key, value, mask, dropout, is_causal, True))
    return dropout == 0 and key.shape[-1] == value.shape[-1]


class RepeatTracker:
    """Recognises the results of transformers' `repeat_kv`, an `expand` and a `reshape`, and keeps their sources."""

    def __init__(self) -> None:
        self._expanded: list[tuple[Tensor, Tensor]] = []
        self._repeated: list[tuple[Tensor, int, Tensor]] = []

    def record(self, func: Any, args: Any, result: Any) -> None:
        if func is Tensor.expand and result.ndim == 5:
            batch, heads, groups, *rest = result.shape
            if groups > 1 and args[0].shape == (batch, heads, 1, *rest):
                self._expanded.append((result, args[0]))
        elif func is Tensor.reshape and not torch.is_inference_mode_enabled():  # there, tensors have no version counter
            for expanded, source in self._expanded:
                batch, heads, groups, *rest = expanded.shape
                if expanded is args[0] and result.shape == (batch, heads * groups, *rest):
                    self._repeated.append((result, version(result), source))

    def take_sources(self, *tensors: Tensor) -> list[Tensor] | None:
        """Return the source of each of `tensors`, or None unless all are repeats. Forget what was recorded."""
        known = {
            id(result): source for result, first_version, source in self._repeated if version(result) == first_version
        }
        sources = [known[id(tensor)].squeeze(2) for tensor in tensors if id(tensor) in known]
        self._expanded, self._repeated = [], []
        return sources if len(sources) == len(tensors) else None


def attend_repeated(attend: Callable[..., Tensor], query: Tensor, key: Tensor, value: Tensor, **options: Any) -> Tensor:
    """Call `attend` with a key and a value for each head, but save them unrepeated for the backward pass."""
    build = partial(repeat, groups=query.shape[1] // key.shape[1])
    return call_on_built(partial(attend, query, **options), build, [key], [value])


def repeat(heads: Tensor, groups: int) -> Tensor:
    return heads if groups == 1 else heads.unsqueeze(2).expand(-1, -1, groups, -1, -1).flatten(1, 2).contiguous()
