"""Runs operations on fake tensors several times faster than torch's own cache does, by repeating earlier results."""

from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flora_hf.compat.tensors import FakeTensor, without_dispatch

_CPU, _META = torch.device("cpu"), torch.device("meta")
_PLAIN_VALUES = {int, float, bool, str, type(None), torch.dtype, torch.device, torch.layout, torch.memory_format}
_GROUPED_PRODUCT = torch.ops.aten._grouped_mm.default  # it takes any float, but on fake tensors only bf16
_make_subclass = Tensor._make_subclass


class _Output(NamedTuple):
    shape: torch.Size
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype
    is_view: bool  # of the first argument


class _NoKey(Exception):
    """A call has an argument or a result that shapes and plain values do not fully describe."""


_results: dict[Hashable, Any] = {}  # for all traces, since they mostly repeat each other


class FakeOperations:
    """To be made under a `FakeTensorMode`, and called from a `__torch_dispatch__` above it."""

    def __init__(self) -> None:
        self._attributes = vars(torch.empty(0)).copy()

    def run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Return `func(*args, **kwargs)`."""
        written, changes_others, is_view = _effects(func)
        if written is not None and (target := args[0] if written == "self" else kwargs[written]).numel():
            return target
        if func is _GROUPED_PRODUCT and (args[0].ndim, args[1].ndim) == (2, 3):
            return args[0].new_empty(len(args[0]), args[1].shape[2])
        if func is _GROUPED_PRODUCT and (args[0].ndim, args[1].ndim) == (2, 2):
            return args[0].new_empty(len(args[2]), len(args[0]), args[1].shape[1])
        try:
            key = func, _key(args), _key([*kwargs.items()]), args[0].storage_offset() if is_view else 0
        except _NoKey:
            return func(*args, **kwargs)
        if (known := _results.get(key)) is not None:
            container, outputs = known
            made = (output and self._make(output, args) for output in outputs)
            return container(made) if container else next(made)
        result = func(*args, **kwargs)
        container = list if isinstance(result, list) else tuple if isinstance(result, tuple) else None
        with suppress(_NoKey):
            if not changes_others:
                _results[key] = (
                    container,
                    [_describe(one, args, is_view) for one in (result if container else [result])],
                )
        return result

    def _make(self, output: _Output, args: Any) -> Tensor:
        shape, strides, offset, dtype, is_view = output
        with without_dispatch():
            values = torch.empty_strided(shape, strides, dtype=dtype, device=_META)
            if is_view:
                values.set_(args[0].untyped_storage(), offset, shape, strides)
            fake = _make_subclass(FakeTensor, values, False, dispatch_device=True, device_for_backend_keys=_CPU)
        vars(fake).update(self._attributes)
        return fake


@cache
def _effects(func: Any) -> tuple[str | None, bool, bool]:
    """The argument that `func` only fills and returns, if any; whether it changes any; and whether it returns views."""
    written = [
        argument.name if argument.kwarg_only else "self" for argument in func._schema.arguments if argument.is_write
    ]
    returns_it = [str(result.type) for result in func._schema.returns] == ["Tensor"] and len(written) == 1
    returns_it = returns_it and func._schema.returns[0].alias_info is not None
    is_filled = returns_it and torch.Tag.inplace_view not in func.tags
    return written[0] if is_filled else None, bool(written), func.is_view or func is torch.ops.aten._unsafe_view.default


def _key(values: Any) -> tuple[Any, ...]:
    parts: list[Any] = []
    for value in values:
        kind = type(value)
        if kind is FakeTensor and value.constant is None:
            parts += value.shape, value.stride(), value.dtype, value.fake_device
        elif kind is Tensor and value.ndim:  # a real one, such as the signs of a projection
            parts += kind, value.shape, value.stride(), value.dtype, value.device
        elif kind in _PLAIN_VALUES:
            parts += kind, value
        elif isinstance(value, list | tuple):
            parts.append(_key(value))
        else:
            raise _NoKey
    return tuple(parts)


def _describe(result: Any, args: Any, is_view: bool) -> _Output | None:
    if result is None:
        return None
    if type(result) is not FakeTensor or result.constant is not None or result.fake_device != _CPU:
        raise _NoKey
    if result.layout != torch.strided or result.is_conj() or not all(type(size) is int for size in result.shape):
        raise _NoKey
    storage = result.untyped_storage()
    shares = [isinstance(value, Tensor) and value.untyped_storage() is storage for value in args]
    if any(shares) and not (is_view and shares[0]):
        raise _NoKey
    return _Output(result.shape, result.stride(), int(result.storage_offset()), result.dtype, any(shares))
