"""Runs a token-wise function on a tile of tokens at a time, and saves only its input for the backward pass.

Each tile is a non-reentrant checkpoint. All are in one graph, so a weight's hooks run once, after its last tile.
"""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from flora_hf.compat.tensors import version
from flora_hf.lean.pieces import Pieces


class Origin(NamedTuple):
    """A note on a tensor's `grad_fn`, which says that the tensor can be recomputed as `module(source)`.

    A lean norm leaves it, because it saves `source` anyway. Tiles that follow it then need not save its output too.
    """

    source: "weakref.ref[Tensor]"
    module: nn.Module
    version: int  # of the tensor, to notice a later change in place


def in_tiles(function: Callable[[Tensor], Tensor], inputs: Tensor, count: int) -> Tensor:
    """Return `function(inputs)`, computed in `count` tiles. `function` must treat each token on its own."""
    pieces = Pieces(count)
    if not (torch.is_grad_enabled() and inputs.requires_grad):
        outputs = [pieces.run(function, tile) for tile in _tiles(inputs, count)]
    else:
        source, rebuild = _cheapest_source(inputs)
        # This saves before any tile runs, so an enclosing checkpoint's recomputation can stop here.
        tiles, outputs = _Split.apply(inputs, source.detach(), count), []
        for index, tile in enumerate(tiles):
            with saved_tensors_hooks(lambda _: None, partial(_restore, tile.grad_fn, index, rebuild)):
                outputs.append(pieces.run(function, tile))
    return torch.cat(outputs).unflatten(0, inputs.shape[:-1])


def _tiles(inputs: Tensor, count: int) -> tuple[Tensor, ...]:
    return inputs.flatten(0, -2).tensor_split(count)


def _cheapest_source(inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Return the tensor to save, and the function that makes a tile of `inputs` from a tile of it."""
    origin: Origin | None = getattr(inputs.grad_fn, "origin", None)
    if origin is None or origin.version != version(inputs) or (source := origin.source()) is None:
        return inputs, Tensor.detach
    device = inputs.device.type
    if source.device != inputs.device or not torch.amp.is_autocast_available(device):
        return inputs, Tensor.detach
    autocast = torch.autocast(device, torch.get_autocast_dtype(device), torch.is_autocast_enabled(device))
    return source, torch.no_grad()(autocast(origin.module.forward))


def _restore(split: Any, index: int, rebuild: Callable[[Tensor], Tensor], _: None) -> Tensor:
    if split.sources is None:  # an enclosing checkpoint allows each saved tensor to be unpacked only once
        split.sources = _tiles(split.saved_tensors[0], split.count)
    return rebuild(split.sources[index])


class _Split(torch.autograd.Function):
    """Splits `inputs` into tiles, and saves `source` once for all of them."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, source: Tensor, count: int) -> tuple[Tensor, ...]:
        ctx.shape, ctx.count, ctx.sources = inputs.shape, count, None
        ctx.save_for_backward(source)
        return _tiles(inputs, count)

    @staticmethod
    def backward(ctx: Any, *deltas: Tensor) -> tuple[Tensor, None, None]:
        ctx.sources = None
        return torch.cat(deltas).view(ctx.shape), None, None
