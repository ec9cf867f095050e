"""Attention over a packed sequence, in which each row sees only itself. No mask of tokens × tokens is ever formed.

Where the model asks for its mask it gets a `RowMasks`, which it hands on to its attention function like any mask.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import causal_mask_function

from flora_hf.compat import patches, varlen
from flora_hf.compat.recomputation import in_checkpoint
from flora_hf.lean import grouped_heads
from flora_hf.lean.pieces import Pieces
from flora_hf.lean.precision import product_dtype
from flora_hf.lean.rebuilding import call_on_built
from flora_hf.optim.randomness import send
from flora_hf.packing.kernel import checked_kernel
from flora_hf.packing.layout import Layout, Placed

IMPLEMENTATIONS = ("sdpa", "eager")
BLOCK_QUERIES = 256

Function = Callable[..., Any]


def attending_within_rows(layout: Layout) -> ExitStack:
    """Activation checkpointing runs the attention again, so the backward pass belongs inside this context too."""

    def make_mask(original: Function, **options: Any) -> Any:
        is_ours = (options["batch_size"], options["q_length"]) == (1, layout.tokens)
        is_towers = layout.has_images and "allow_is_bidirectional_skip" in options  # it may have as many patches
        return RowMasks(layout, original, options) if is_ours and not is_towers else original(**options)

    undo = patches.wrap_masks(IMPLEMENTATIONS, make_mask)
    undo.enter_context(patches.wrap_attention(_attend))
    return undo


class RowMasks:
    """The mask that the model asked `make_mask` for with `options`, such as a sliding window, for each row alone."""

    def __init__(self, layout: Layout, make_mask: Function, options: dict[str, Any]) -> None:
        self.layout, self._make_mask, self._options = layout, make_mask, options
        self._masks: dict[tuple[int, int, int], Tensor | None] = {}
        self._places = {id(row): place for place, row in enumerate(layout.rows) if layout.has_token_types}
        fits_window = options.get("allow_is_causal_skip") and layout.longest <= (options.get("local_size") or 0)
        self.is_causal = bool(options["mask_function"] is causal_mask_function or fits_window)

    def __getitem__(self, index: Any) -> "RowMasks":
        """Gemma 4 slices its masks even where it keeps all positions. A model that takes a part is not packed."""
        if not all(part in (slice(None), slice(0, None)) for part in (index if type(index) is tuple else [index])):
            raise TypeError("The masks of packed rows cannot be indexed.")
        return self

    def of(self, row: Placed) -> Tensor | None:
        place, function = self._places.get(id(row), 0), self._options["mask_function"]
        if (key := (row.length, row.shared, place)) not in self._masks:
            sizes = {"q_length": row.length - row.shared, "q_offset": row.shared, "kv_length": row.length}
            # An image's tokens may see each other. The model looks them up in the token types, which have this row too.
            own = {"mask_function": lambda batch, *indices: function(batch + place, *indices)} if place else {}
            may_skip = self._options.get("allow_is_causal_skip", True) and not row.shared
            self._masks[key] = self._make_mask(
                **self._options | sizes | own | {"attention_mask": None, "allow_is_causal_skip": may_skip}
            )
        return self._masks[key]

    @cached_property
    def bounds(self) -> varlen.Bounds:
        layout = self.layout
        starts = layout.starts, [0, *accumulate(row.length for row in layout.rows)]
        queries, keys = (send(torch.tensor(each, dtype=torch.int32), self._options["device"]) for each in starts)
        return varlen.Bounds(queries, keys, max(layout.own_lengths), layout.longest)

    @cached_property
    def keys(self) -> Tensor:
        return send(torch.tensor(np.concatenate(self.layout.keys)), self._options["device"])


def _attend(function: Function, module: nn.Module, *args: Any, **options: Any) -> Any:
    """Stands in for `function(module, query, key, value, mask)`, whose tensors are (1, heads, tokens, width)."""
    masks = args[3] if len(args) > 3 else options.get("attention_mask")
    if not isinstance(masks, RowMasks):
        return function(module, *args, **options)
    options.pop("attention_mask", None)
    is_plain = not options.get("dropout") and all(options.get(name) is None for name in ("position_bias", "softcap"))
    if patches.innermost(function) is sdpa_attention_forward and is_plain and len(args) <= 4:
        query, key, value = (part.to(product_dtype(part, part.device.type)) for part in args[:3])
        return _attend_fused(query, key, value, masks, options.get("scaling")), None
    outputs = []
    for row, query, keys, values in _by_row(masks.layout, *args[:3]):
        attend = partial(_attend_row, partial(function, module), (masks.of(row), *args[4:]), options)
        # A copy of the shared keys would be saved for each row, so such a row is computed again instead.
        is_recomputed = row.shared and not in_checkpoint()
        outputs.append(Pieces(1).run(attend, query, *keys, *values) if is_recomputed else attend(query, *keys, *values))
    return torch.cat(outputs, 1), None


def _attend_row(function: Function, others: Any, options: dict[str, Any], query: Tensor, *pieces: Tensor) -> Tensor:
    half = len(pieces) // 2
    return function(query, _join(*pieces[:half]), _join(*pieces[half:]), *others, **options)[0]


def _attend_fused(query: Tensor, key: Tensor, value: Tensor, masks: RowMasks, scale: float | None) -> Tensor:
    """Do what transformers' `sdpa` does, without saving copies of keys and values that are shared or repeated."""
    by_token = [part.transpose(1, 2) for part in (query, key, value)]
    if masks.is_causal and (kernel := checked_kernel(*by_token)):
        return _attend_in_one_kernel(kernel, masks, scale, *by_token)
    outputs = []
    for row, own, keys, values in _by_row(masks.layout, query, key, value):
        for block, mask in _blocks(masks, row, own):
            takes_groups = grouped_heads.kernel_takes_groups(block, keys[0], values[0], mask, 0.0, False)
            groups = 1 if takes_groups else query.shape[1] // key.shape[1]
            options: Any = {"attn_mask": mask, "is_causal": mask is None, "scale": scale, "enable_gqa": takes_groups}
            attend = partial(nn.functional.scaled_dot_product_attention, block, **options)
            join = partial(_join, groups=groups, length=row.length if mask is None else mask.shape[-1])
            outputs.append(call_on_built(attend, join, keys, values).transpose(1, 2))
    return torch.cat(outputs, 1)


def _blocks(masks: RowMasks, row: Placed, queries: Tensor) -> Iterator[tuple[Tensor, Tensor | None]]:
    """A row's queries in blocks, each with its mask. Given a mask, a kernel would also compute with the later keys."""
    mask = None if masks.is_causal and not row.shared else masks.of(row)
    if mask is None or not masks.is_causal:
        yield queries, mask
        return
    start = 0
    for block in queries.split(BLOCK_QUERIES, 2):
        end = start + block.shape[2]
        yield block, mask[..., start:end, : row.shared + end]
        start = end


def _attend_in_one_kernel(
    kernel: varlen.Kernel, masks: RowMasks, scale: float | None, query: Tensor, key: Tensor, value: Tensor
) -> Tensor:
    groups = 1 if kernel.takes_groups else query.shape[2] // key.shape[2]
    bounds = masks.bounds._replace(queries=masks.bounds.queries.to(query.device), keys=masks.bounds.keys.to(key.device))

    def shaped(part: Tensor) -> Tensor:
        return part.squeeze(0) if kernel.axes == 3 else part

    def gather(part: Tensor) -> Tensor:
        # The backward pass of indexing sorts, and so gives the same sums each time, which `index_select` would not.
        part = part[:, masks.keys.to(part.device)] if masks.layout.shares else part
        part = part if groups == 1 else part.unsqueeze(3).expand(-1, -1, -1, groups, -1).flatten(2, 3).contiguous()
        return shaped(part)

    attend = partial(kernel.attend, shaped(query), bounds=bounds, scale=scale)
    return call_on_built(attend, gather, [key], [value]).view(*query.shape[:3], -1)


def _by_row(
    layout: Layout, query: Tensor, key: Tensor, value: Tensor
) -> Iterator[tuple[Placed, Tensor, Sequence[Tensor], Sequence[Tensor]]]:
    """Each row with its queries, and with the pieces that make up its keys and its values."""
    lengths, pieces_of_rows = layout.pieces
    keys, values = key.split(lengths, 2), value.split(lengths, 2)
    for row, own, pieces in zip(layout.rows, query.split(layout.own_lengths, 2), pieces_of_rows, strict=True):
        yield row, own, [keys[piece] for piece in pieces], [values[piece] for piece in pieces]


def _join(*pieces: Tensor, groups: int = 1, length: int | None = None) -> Tensor:
    joined = torch.cat(pieces, 2) if pieces[1:] else pieces[0]
    return grouped_heads.repeat(joined if length in (None, joined.shape[2]) else joined[:, :, :length], groups)
