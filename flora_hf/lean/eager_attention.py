"""Lean eager attention, for layers that no fused kernel of torch covers, such as those with sinks or capped scores.

The model's own attention function runs on a block of queries at a time, and again in the backward pass. So no more
than one block's scores exist at once, and none are saved. A block skips the keys that the mask hides from all of it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from flora_hf.compat.modules import attention_implementation, looks_up_attention, wants_attention_weights
from flora_hf.compat.probing import unobserved
from flora_hf.compat.recomputation import in_checkpoint
from flora_hf.compat.tensors import FakeTensor
from flora_hf.lean.attention import AttentionOverride
from flora_hf.lean.pieces import Pieces, is_close, sample_like

FEWEST_KEYS = 128  # the scores of shorter rows take less than the rest of a layer does
BLOCK_SCORES, FEWEST_BLOCK_QUERIES = 2**26, 64
_SAMPLE_TOKENS = 9

_spans_of_mask = WeakTensorKeyDictionary()  # the layers of a model share their masks


class LeanEagerAttention(AttentionOverride):
    """Replaces the function that an attention layer calls when its implementation is `eager`."""

    noun = "eager attention layer"
    _works_in_blocks: bool | None = None

    @classmethod
    def covers(cls, module: nn.Module) -> bool:
        is_eager = attention_implementation(module) == "eager" and looks_up_attention(module)
        return is_eager and cls.runs_forward_of(type(module), module)

    def attend(self, function: Any, query: Tensor, key: Tensor, value: Tensor, mask: Any, **options: Any) -> Any:
        size = max(FEWEST_BLOCK_QUERIES, BLOCK_SCORES // max(1, query.shape[:2].numel() * key.shape[2]))
        is_saved = torch.is_grad_enabled() and not in_checkpoint()
        if key.shape[2] <= FEWEST_KEYS or not (is_saved or query.shape[2] > size) or not self.can_recompute():
            return None
        blocks = _Blocks(partial(function, self.module), options, key.shape[2])
        if cause := self._obstacle(blocks, (query, key, value, mask), options):
            self.warn_once(
                f"{type(self.module).__name__} {cause}, so it forms all its scores at once: {query.shape[1]} for each "
                "pair of tokens in a row. Shorten the rows, or load the model with another attn_implementation."
            )
            return None
        return blocks.attend(query, key, value, mask, size)

    def _obstacle(self, blocks: "_Blocks", args: Any, options: dict[str, Any]) -> str | None:
        if options.get("dropout"):
            return "has dropout"  # blocks would draw other random numbers
        if wants_attention_weights(self.module, options):
            return "has a hook or is asked for its weights"
        if isinstance(args[0], FakeTensor):
            return None
        if self._works_in_blocks is None:
            self._works_in_blocks = blocks.agree_on_a_sample(*args)
        return None if self._works_in_blocks else "gives another result for blocks of queries"


class _Blocks:
    """Calls `function(query, key, value, mask, **options)` on blocks. All of them are (batch, heads, tokens, width)."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], keys: int) -> None:
        self._function, self._options, self._keys = function, options, keys

    def attend(self, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, size: int) -> Tensor:
        parts = query.split(size, 2)
        pieces, outputs = Pieces(len(parts)), []
        for index, (part, keys) in enumerate(zip(parts, _spans(mask, size, len(parts), key.shape[2]), strict=True)):
            block = partial(self._block, mask, slice(index * size, index * size + part.shape[2]), keys)
            outputs.append(pieces.run(block, part, key, value))
        return torch.cat(outputs, 1)

    def agree_on_a_sample(self, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> bool:
        """Compare blocks with a single call, on a few tokens that each see only the three before them."""
        try:
            with unobserved(), torch.no_grad():
                query, key, value = (sample_like(part, 2, _SAMPLE_TOKENS) * 3 for part in (query, key, value))
                query, key = query.to(value.dtype), key.to(value.dtype)  # autocast leaves them in different ones
                if mask is not None:
                    is_seen = torch.ones(_SAMPLE_TOKENS, _SAMPLE_TOKENS, device=mask.device).tril().triu(-3)
                    mask = ((1 - is_seen) * torch.finfo(value.dtype).min).to(value.dtype)[None, None]
                at_once = self._block(mask, slice(0, _SAMPLE_TOKENS), slice(0, _SAMPLE_TOKENS), query, key, value)
                return is_close(self.attend(query, key, value, mask, _SAMPLE_TOKENS // 3), at_once)
        except Exception:  # the function is arbitrary code, and may take tensors that we do not know how to cut
            return False

    def _block(self, mask: Tensor | None, queries: slice, keys: slice, query: Tensor, *others: Tensor) -> Tensor:
        def cut(scores: Any) -> Any:
            return scores[:, :, queries if scores.shape[2] > 1 else slice(None), keys]

        # A bias of the positions has the shape of the scores, as the mask has.
        options = {name: cut(value) if self._is_like_scores(value) else value for name, value in self._options.items()}
        key, value = (part[:, :, keys] for part in others)
        return self._function(query, key, value, None if mask is None else cut(mask), **options)[0]

    def _is_like_scores(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.ndim == 4 and value.shape[3] == self._keys


def _spans(mask: Tensor | None, size: int, count: int, keys: int) -> Sequence[slice]:
    """The keys that each block of `size` queries can see. This waits for the device, once for each mask."""
    if mask is None or count == 1 or isinstance(mask, FakeTensor) or mask.shape[2] == 1:
        return [slice(0, keys)] * count
    known = _spans_of_mask.setdefault(mask, {})
    if size not in known:
        with unobserved():
            is_seen = mask.detach()[..., :keys] > torch.finfo(mask.dtype).min / 2
            is_seen = (is_seen | ~is_seen.any(3, keepdim=True)).any((0, 1))  # a softmax over no key spreads over all
            by_block = torch.stack([rows.any(0) for rows in is_seen.split(size)]).cpu()
            known[size] = [slice(int(seen[0]), int(seen[-1]) + 1) for seen in map(torch.nonzero, by_block)]
    return known[size]
