"""Attention in which several query heads share a key and a value, without keeping a copy for each.

With a mask, transformers repeats them, whatever the kernel. Without one it never does, and where CUDA's flash kernel
does not apply, as in fp32 and on older cards, torch then falls back to keeping every score.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.backends import cuda

from flora_hf.compat.recomputation import Pass, current_pass
from flora_hf.compat.tensors import version


def kernel_takes_groups(
    query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, dropout: float, is_causal: bool
) -> bool:
    """Whether a fused kernel reads the shared heads as they are."""
    if query.is_cuda:
        return cuda.can_use_flash_attention(cuda.SDPAParams(query, key, value, mask, dropout, is_causal, True))
    return dropout == 0 and key.shape[-1] == value.shape[-1]


class Repeats:
    """Follows torch calls, to know which tensors are (batch, heads, tokens, width) with each head repeated."""

    def __init__(self) -> None:
        self._expanded: list[tuple[Tensor, Tensor]] = []
        self._repeated: list[tuple[Tensor, int, Tensor]] = []

    def notice(self, func: Any, args: Any, result: Any) -> None:
        if func is Tensor.expand and result.ndim == 5:
            batch, heads, groups, *rest = result.shape
            if groups > 1 and args[0].shape == (batch, heads, 1, *rest):
                self._expanded.append((result, args[0]))
        elif func is Tensor.reshape and not torch.is_inference_mode_enabled():  # which counts no versions
            for expanded, source in self._expanded:
                if expanded is args[0] and result.shape == (
                    len(source),
                    expanded.shape[1:3].numel(),
                    *source.shape[3:],
                ):
                    self._repeated.append((result, version(result), source))

    def take_sources(self, *tensors: Tensor) -> list[Tensor] | None:
        """What each of `tensors` repeats, if all are repeats. Forgets the rest."""
        known = {id(result): source for result, born, source in self._repeated if version(result) == born}
        sources = [known[id(tensor)].squeeze(2) for tensor in tensors if id(tensor) in known]
        self._expanded, self._repeated = [], []
        return sources if len(sources) == len(tensors) else None


def attend_repeated(attend: Callable[..., Tensor], query: Tensor, key: Tensor, value: Tensor, **options: Any) -> Tensor:
    """Gives the kernel a key and a value for each head, and makes them again for the backward pass."""
    groups = query.shape[1] // key.shape[1]
    repeats = [(_repeat(part, groups), part.detach()) for part in (key, value)]

    def pack(tensor: Tensor) -> tuple[Tensor, int]:
        return next(((part, groups) for repeated, part in repeats if repeated is tensor), (tensor.detach(), 1))

    if current_pass() is not Pass.PLAIN:  # ours would hide the hooks that are in force, and a checkpoint keeps nothing
        return attend(query, repeats[0][0], repeats[1][0], **options)
    try:
        with saved_tensors_hooks(pack, lambda packed: _repeat(*packed)):
            return attend(query, repeats[0][0], repeats[1][0], **options)
    finally:
        repeats.clear()  # autograd holds on to `pack`


def _repeat(heads: Tensor, groups: int) -> Tensor:
    return heads if groups == 1 else heads.unsqueeze(2).expand(-1, -1, groups, -1, -1).flatten(1, 2).contiguous()
