"""Traces a recurrent layer's scan once, on a short row, and afterwards only allocates in proportion.

The reference code of a scan loops over the row in Python, and would take most of the planner's time.
"""

import sys
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from flora_hf.app.plan.allocations import Allocations
from flora_hf.compat import patches
from flora_hf.compat.tensors import tree_leaves, tree_map_only
from flora_hf.lean.recurrent import SEGMENT_TOKENS, scans_in


@dataclass(frozen=True)
class _Like:
    shape: tuple[int, ...]
    dtype: torch.dtype
    requires_grad: bool = False

    def allocate(self) -> Tensor:
        return torch.empty(self.shape, dtype=self.dtype, requires_grad=self.requires_grad)


class _Costs(NamedTuple):
    """Sizes are in bytes. A pass's peak is counted from the memory at its start."""

    outputs: Any  # with a `_Like` for each tensor
    forward_peak: int
    saved: int  # beside the inputs and the outputs
    saves_input: list[bool]
    backward_peak: int

    def extended(self, rows: int, tokens: int, length: int) -> "_Costs":
        """These costs of one row of `length`, for `rows` of `tokens`. The first output has the tokens."""
        first, times = tree_leaves(self.outputs)[0], rows * tokens / length

        def extend(like: _Like) -> _Like:
            return _Like((rows, tokens if like is first else like.shape[1], *like.shape[2:]), like.dtype)

        forward, saved, backward = (round(size * times) for size in (self.forward_peak, self.saved, self.backward_peak))
        return _Costs(tree_map_only(_Like, extend, self.outputs), forward, saved, self.saves_input, backward)


_costs: dict[Hashable, _Costs] = {}


def imitating_scans(model: nn.Module, allocations: Allocations) -> ExitStack:
    with ExitStack() as stack:
        for file in filter(None, {sys.modules.get(type(module).__module__) for module in model.modules()}):
            stack.enter_context(patches.wrap_model_functions(file, scans_in(file), partial(_imitate, allocations)))
        return stack.pop_all()


def _imitate(allocations: Allocations, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    rows, tokens = _tensors((args, kwargs))[0].shape[:2]
    length = min(tokens, SEGMENT_TOKENS)

    def shortened(tensor: Tensor) -> _Like:
        """Sequences and states have more than two axes, of which the first is the batch."""
        shape = tuple(tensor.shape)
        shape = (1, length if shape[1] == tokens else shape[1], *shape[2:]) if len(shape) > 2 else shape
        return _Like(shape, tensor.dtype, tensor.requires_grad)

    likes = tree_map_only(Tensor, shortened, (args, kwargs))
    key = function, repr(likes), torch.is_autocast_enabled("cpu") and torch.get_autocast_dtype("cpu")
    if key not in _costs:
        _costs[key] = _measure(allocations, function, *tree_map_only(_Like, _Like.allocate, likes))
    costs = _costs[key].extended(rows, tokens, length)
    outputs = iter(_ImitatedScan.apply(costs, *_tensors((args, kwargs))))
    return tree_map_only(_Like, lambda _: next(outputs), costs.outputs)


def _measure(allocations: Allocations, function: Callable[..., Any], args: Any, kwargs: Any) -> _Costs:
    """Run the scan apart from the model's graph, and leave nothing of it in the history."""
    history, start, saved_storages = allocations.history, len(allocations.history), set()

    def note(tensor: Tensor) -> Tensor:
        saved_storages.add(id(tensor.untyped_storage()))
        return tensor.detach()

    def peak_of(run: Callable[[], Any]) -> tuple[Any, int]:
        before, result = allocations.live, run()
        peak = max((live.after for live in history[start:]), default=before) - before
        del history[start:]
        return result, peak

    inputs, before = _tensors((args, kwargs)), allocations.live
    with torch.enable_grad(), saved_tensors_hooks(note, lambda tensor: tensor):
        result, forward_peak = peak_of(lambda: function(*args, **kwargs))
    saved = max(0, allocations.live - before - sum(output.nbytes for output in _tensors(result)))
    outputs = [output for output in _tensors(result) if output.requires_grad]
    deltas = [torch.empty_like(output) for output in outputs]
    _, backward_peak = peak_of(lambda: torch.autograd.backward(outputs, deltas) if outputs else None)
    likes = tree_map_only(Tensor, lambda one: _Like(one.shape, one.dtype), result)
    saves_input = [id(one.untyped_storage()) in saved_storages for one in inputs]
    return _Costs(likes, forward_peak, saved, saves_input, backward_peak)


class _ImitatedScan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, costs: _Costs, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.costs, ctx.inputs = costs, [_Like(one.shape, one.dtype) for one in inputs]
        _allocate(costs.forward_peak)
        ctx.save_for_backward(_allocate(costs.saved), *compress(inputs, costs.saves_input))
        return tuple(like.allocate() for like in tree_leaves(costs.outputs) if like is not None)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors  # a checkpoint computes them now
        _allocate(ctx.costs.backward_peak)
        del saved
        ctx.maybe_clear_saved_tensors()
        needs = zip(ctx.inputs, ctx.needs_input_grad[1:], strict=True)
        return None, *(like.allocate() if is_needed else None for like, is_needed in needs)


def _allocate(size: int) -> Tensor:
    return torch.empty(size, dtype=torch.uint8)


def _tensors(values: Any) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]
