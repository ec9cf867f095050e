"""Logits that are computed only if something other than a plain cross-entropy reads them.

The model's own code calls `cross_entropy` on them, which runs the chunked loss. So no architecture needs a patch.
"""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from flora_hf.compat.tensors import (
    below_torch_function,
    conversion_target,
    make_wrapper,
    tree_leaves,
    tree_map_only,
    version,
)
from flora_hf.lean.loss import Head, label_log_probs
from flora_hf.lean.transform import Transform
from flora_hf.messages import chunked_loss_is_off, logger

_METADATA = {
    *(getattr(Tensor, name).__get__ for name in ("shape", "dtype", "device", "ndim", "requires_grad", "is_cuda")),
    *(Tensor.size, Tensor.dim, Tensor.numel, Tensor.__len__, Tensor.is_floating_point),
}
_RESHAPES = {Tensor.view, Tensor.reshape, Tensor.flatten}
_TANH = {torch.tanh, Tensor.tanh}
_MULTIPLICATIONS = {torch.mul, Tensor.mul, Tensor.__mul__, Tensor.__rmul__}
_DIVISIONS = {torch.div, Tensor.div, Tensor.__truediv__}

_warned_of = WeakTensorKeyDictionary()  # the weights of the heads that have had their warning


class Source(Protocol):
    """What the logits of one forward pass come from."""

    hidden: Tensor
    head: Head
    version: int  # of the weight, in that pass
    was_read: bool

    def placeholder(self) -> "LazyLogits":
        """A tensor without values, whose gradient flows back through the head."""


class LazyLogits(Tensor):
    """A tensor of logits that have not been computed yet.

    Reshaping its tokens, moving it, casting it to fp32, scaling it and taking its tanh keep it lazy. Any other
    operation but the loss computes it.
    """

    source: Source
    _compute: Callable[[], Tensor]
    _value: Tensor | None
    _transform = Transform()  # what was done to each logit since the head
    _sent_to: torch.device | None = None  # the device that it reports after `.to(device)`

    @classmethod
    def create(cls, source: Source, compute: Callable[[], Tensor]) -> "LazyLogits":
        with torch.enable_grad():
            lazy = source.placeholder()
        lazy.source, lazy._compute, lazy._value = source, compute, None
        return lazy

    def value(self) -> Tensor:
        """Return the real logits, which are computed on first use."""
        if self._value is None:
            if not self.source.was_read and version(self.source.head.weight) != self.source.version:
                raise RuntimeError(
                    "These logits were not computed before the update that followed them. "
                    "Read them earlier, or set the FLORA option chunked_loss=false."
                )
            self.source.was_read = True
            with torch.enable_grad():
                self._value = self._compute()
        return self._value

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if args and isinstance(args[0], cls) and not args[0].source.was_read:
            if func == Tensor.device.__get__ and args[0]._sent_to is not None:
                return args[0]._sent_to
            if func in _METADATA:
                with below_torch_function():
                    return func(*args, **kwargs)
            if torch.is_grad_enabled() and (result := args[0]._without_reading(func, args[1:], kwargs)) is not None:
                return result
        for lazy in tree_leaves((args, kwargs)):
            if isinstance(lazy, cls) and not lazy.source.was_read:
                _warn_once(lazy, func)
        args, kwargs = tree_map_only(cls, cls.value, (args, kwargs))
        return func(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """Serve a call from C++. This runs below autograd, which records the placeholder and not the values."""
        args, kwargs = tree_map_only(cls, lambda lazy: lazy.value().detach(), (args, kwargs or {}))
        return func(*args, **kwargs)

    def _without_reading(self, func: Any, args: Any, kwargs: Any) -> Tensor | None:
        """Return the result of `func` if that does not need the values, and otherwise None."""
        if func is nn.functional.cross_entropy:
            return self._cross_entropy(*args, **kwargs)
        if func is Tensor.contiguous and not args and not kwargs:
            return self
        if func is Tensor.float:
            return self._converted(self.device, torch.float32)
        if func is Tensor.to and (target := conversion_target(self, args, kwargs)):
            return self._converted(*target)
        if func in _RESHAPES:
            result = func(torch.empty(self.shape, dtype=self.dtype, device="meta"), *args, **kwargs)
            if result.shape[-1] == self.shape[-1] and result.dtype == self.dtype:
                return self._followed_by(lambda logits: logits.reshape(result.shape), shape=result.shape)
        if not kwargs and (transform := _extended(self._transform, func, args)) is not None:
            transformed = self._followed_by(lambda logits: func(logits, *args))
            transformed._transform = transform
            return transformed
        return None

    def _followed_by(self, step: Callable[[Tensor], Tensor], shape: Any = None, dtype: Any = None) -> "LazyLogits":
        """Return `step(self)` as lazy logits."""
        lazy = _Step.apply(self, step, shape or self.shape, dtype or self.dtype)
        lazy.source, lazy._compute, lazy._value = self.source, lambda: step(self.value()), None
        lazy._transform, lazy._sent_to = self._transform, self._sent_to
        return lazy

    def _converted(self, device: torch.device, dtype: torch.dtype) -> Tensor | None:
        """Serve `.to(device, dtype)`, which a device map's hooks call on every output."""
        if dtype not in (self.dtype, torch.float32):
            return None
        if (device, dtype) == (self.device, self.dtype):
            return self
        # The placeholder stays where the head is. The loss is taken there, and only it moves.
        converted = self._followed_by(lambda logits: logits.to(device, dtype), dtype=dtype)
        converted._sent_to = device
        return converted

    def _cross_entropy(
        self, target: Tensor, ignore_index: int = -100, reduction: str = "mean", **options: Any
    ) -> Tensor | None:
        plain = all(value is None or (name == "label_smoothing" and value == 0) for name, value in options.items())
        if not plain or self.ndim != 2:
            return None
        if target.shape != self.shape[:1] or target.dtype != torch.long:
            return None
        source, target = self.source, target.to(self.source.hidden.device)
        head = source.head._replace(transform=self._transform)
        loss = -label_log_probs(source.hidden, target, head, ignore_index, summed=reduction != "none").of_labels
        if reduction == "mean":
            loss = loss / (target != ignore_index).sum().clamp(min=1) + _nan_if_all_ignored(target, ignore_index)
        return loss.to(self.device, loss.dtype if torch.is_autocast_enabled(loss.device.type) else self.dtype)


class _Step(torch.autograd.Function):
    """Ties a step on lazy logits into the graph. Its backward pass runs only if code in C++ has read the result."""

    @staticmethod
    def forward(ctx: Any, earlier: LazyLogits, step: Any, shape: Any, dtype: torch.dtype) -> Tensor:
        ctx.earlier, ctx.step = earlier, step
        return make_wrapper(LazyLogits, shape, dtype=dtype, device=earlier.source.hidden.device)

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor, None, None, None]:
        with torch.enable_grad():
            outputs = ctx.step(inputs := ctx.earlier.value().detach().requires_grad_())
        (gradient,) = torch.autograd.grad(outputs, inputs, deltas.to(outputs.device))
        return gradient.to(deltas.device), None, None, None


def _extended(transform: Transform, func: Any, args: Any) -> Transform | None:
    """Return `transform` followed by `func(logits, *args)`, or None if a `Transform` cannot do that."""
    if func in _TANH:
        return transform.tanh()
    if len(args) != 1 or not isinstance(number := args[0], int | float) or not number:
        return None
    if func in _MULTIPLICATIONS:
        return transform.times(number)
    return transform.times(1 / number) if func in _DIVISIONS else None


def _warn_once(logits: LazyLogits, reader: Any) -> None:
    if logits.source.head.weight not in _warned_of:
        _warned_of[logits.source.head.weight] = True
        cause = f"the model, a hook or the loop reads the logits, with `{getattr(reader, '__name__', reader)}`"
        logger.warning(chunked_loss_is_off(cause, logits.shape[-1]))


def _nan_if_all_ignored(target: Tensor, ignore_index: int) -> Tensor:
    """torch's mean over no token is NaN, with a gradient of zero."""
    return torch.where((target == ignore_index).all(), torch.nan, 0.0)
