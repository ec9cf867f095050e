"""Fused rotary embeddings. The model's own function is compiled, and serves both passes.

A rotation's gradient is the rotation by the opposite angle, so the backward pass calls it with the sines negated.
"""

import inspect
import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from flora_hf.compat import patches
from flora_hf.compat.probing import unobserved
from flora_hf.compat.tensors import tree_leaves
from flora_hf.lean.pieces import is_close, sample_like
from flora_hf.optim.fusion import can_compile, fused, is_worth_fusing

_FUNCTION = "apply_rotary_pos_emb"
_SAMPLE_TOKENS = 8

_is_rotation: dict[Hashable, bool] = {}


def rotary_file(module: nn.Module) -> ModuleType | None:
    """The modeling file, if this attention layer calls its function for rotary embeddings."""
    forward = inspect.unwrap(type(module).forward)
    is_called = _FUNCTION in getattr(getattr(forward, "__code__", None), "co_names", ())
    file = sys.modules.get(forward.__module__)
    return file if is_called and hasattr(file, _FUNCTION) else None


def fusing_rotary(file: ModuleType | None, inputs: Iterable[Any]) -> ExitStack:
    """The context for one forward pass of an attention layer on `inputs`."""
    if file and any(isinstance(part, Tensor) and part.is_cuda and is_worth_fusing(part) for part in inputs):
        return patches.wrap_model_functions(file, [_FUNCTION], _apply)
    return ExitStack()


class _Function(NamedTuple):
    """The model's `function(*heads, cos, sin, **options)`. Its heads have four axes, and the angles three."""

    function: Callable[..., Any]
    options: tuple[tuple[str, Any], ...]

    @property
    def token_axis(self) -> int:
        return 3 - dict(self.options).get("unsqueeze_dim", 1)

    def __call__(self, *tensors: Tensor) -> Any:
        return self.function(*tensors, **dict(self.options))


def _apply(original: Callable[..., Any], *args: Any, **options: Any) -> Any:
    rotate, heads = _Function(original, tuple(options.items())), args[:-2]
    axes = [getattr(part, "ndim", None) for part in args]
    if axes not in ([4, 3, 3], [4, 4, 3, 3]) or options.keys() - {"unsqueeze_dim"} or not all(map(can_compile, args)):
        return rotate(*args)
    cos, sin = args[-2:]
    if cos.requires_grad or sin.requires_grad or any(part.shape[rotate.token_axis] != cos.shape[1] for part in heads):
        return rotate(*args)
    if (key := (rotate, *(part.shape[-1] for part in args))) not in _is_rotation:
        _is_rotation[key] = _agrees_on_a_sample(rotate, heads, cos, sin)
    if not _is_rotation[key]:
        return rotate(*args)
    rotated = _Rotary.apply(rotate, cos, sin, *heads)
    return rotated if len(heads) > 1 else rotated[0]


def _agrees_on_a_sample(rotate: _Function, heads: Sequence[Tensor], cos: Tensor, sin: Tensor) -> bool:
    """Compare both passes with autograd's, at some of the real angles. A kernel, such as Liger's, fails on the CPU."""
    with suppress(Exception), unobserved(), torch.autocast(cos.device.type, enabled=False):
        cos, sin = (part[:1, :: max(1, part.shape[1] // _SAMPLE_TOKENS)].cpu().float() for part in (cos, sin))
        samples = [sample_like(part[:1], rotate.token_axis, cos.shape[1]).cpu().float() for part in heads]
        leaves, deltas = [part.requires_grad_() for part in samples], [part.detach().flip(-1) for part in samples]
        own, ours = tree_leaves(rotate(*leaves, cos, sin)), _Rotary.apply(rotate, cos, sin, *leaves)
        gradients = partial(torch.autograd.grad, inputs=leaves, grad_outputs=deltas)
        return all(map(is_close, [*ours, *gradients(ours)], [*own, *gradients(own)]))
    return False


class _Rotary(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rotate: _Function, cos: Tensor, sin: Tensor, *heads: Tensor) -> tuple[Tensor, ...]:
        ctx.rotate = rotate
        ctx.save_for_backward(cos, sin)
        # Each token becomes a row of its own, so that only the first axis varies in length.
        axis, rows = rotate.token_axis, (len(heads[0]), cos.shape[1])
        by_token = [part.movedim(axis, 1).flatten(0, 1).unsqueeze(axis) for part in heads]
        by_token += [part.expand(*rows, -1).flatten(0, 1).unsqueeze(1) for part in (cos, sin)]
        rotated = fused(cast(Callable[..., Any], rotate), by_token)
        rotated = tree_leaves(rotate(*by_token) if rotated is None else rotated)
        return tuple(part.squeeze(axis).unflatten(0, rows).movedim(1, axis).detach() for part in rotated)

    @staticmethod
    def backward(ctx: Any, *deltas: Tensor) -> tuple[Tensor | None, ...]:
        cos, sin = ctx.saved_tensors
        return None, None, None, *_Rotary.apply(ctx.rotate, cos, -sin, *deltas)
