"""The tensor that a model holds in place of an offloaded weight."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

import torch
from torch import Tensor

from flora_hf.compat import tensors
from flora_hf.placement.offload.fetcher import Address, Fetcher

aten = torch.ops.aten

View = Callable[[Tensor], Tensor]

_CASTS = {Tensor.to, Tensor.type, Tensor.type_as, Tensor.half, Tensor.bfloat16, Tensor.float}
_AUTOCAST_DTYPES = {torch.float16, torch.bfloat16, torch.float32}
_READ_MEMORY = {Tensor.data_ptr, Tensor.numpy, Tensor.tolist}  # Triton's kernels ask for the pointer
_READ_SHAPE_ONLY = (aten.empty_like, aten.zeros_like, aten.ones_like, aten.new_empty, aten.new_zeros, aten.new_ones)


class _Calls(threading.local):
    """Tells `__torch_dispatch__` whether a cast comes from the user's call, such as `.to`, or from autocast."""

    is_explicit_cast = False


_calls = _Calls()


class OffloadedWeight(tensors.StandIn):
    """A weight that reports the compute device, holds no memory, and fetches its values for each operation.

    Autograd saves this tensor, or a view of it, in place of the values, so the backward pass fetches them again. Hence
    every layer works, whatever code reads its weight and whenever.
    """

    fetcher: Fetcher
    address: Address
    _like: Tensor  # on the meta device
    _view: View  # computes this tensor's values from those of the stored weight

    @staticmethod
    def __new__(cls, fetcher: Fetcher, address: Address, like: Tensor, view: View = lambda stored: stored) -> Self:
        with torch.inference_mode(False):  # a view of a weight shares its version counter
            self = tensors.make_wrapper(
                cls, like.shape, like.stride(), like.storage_offset(), dtype=like.dtype, device=fetcher.link.device
            )
        self.fetcher, self.address, self._like, self._view = fetcher, address, like, view
        return self

    def __repr__(self) -> str:  # type: ignore[override]
        return f"OffloadedWeight(shape={tuple(self.shape)}, dtype={self.dtype}, device={self.device})"

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.fetcher.__reduce__()  # type: ignore[return-value]

    def fetched(self) -> Tensor:
        return self._view(self.fetcher.values(self.address))

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _READ_MEMORY:
            return func(args[0].fetched(), *args[1:], **kwargs)
        if func == Tensor.data.__set__:  # type: ignore[attr-defined]
            if args[1] is args[0]:  # `model.to` does this even where nothing changes
                return None
            raise RuntimeError(
                "An offloaded weight cannot be moved, cast or replaced while FLORA trains it. "
                "Give `from_pretrained` the dtype, and change values with `weight.data.copy_(...)`."
            )
        if func not in _CASTS and any(not issubclass(cls, kind) for kind in types):
            return NotImplemented
        before, _calls.is_explicit_cast = _calls.is_explicit_cast, func in _CASTS
        try:
            with tensors.below_torch_function():
                return func(*args, **kwargs)
        finally:
            _calls.is_explicit_cast = before

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        kwargs = kwargs or {}
        if isinstance(first := args[0], cls):
            if func.is_view:
                parts = func.decompose(*args, **kwargs)  # inference mode does not decompose `to` and `reshape`
                return first._lazy_view(func, args[1:], kwargs) if parts is NotImplemented else parts
            if func.overloadpacket in _READ_SHAPE_ONLY:
                blank = torch.empty((), dtype=first.dtype, device=first.device)
                return func(blank.expand(first.shape), *args[1:], **kwargs)
            # Autocast keeps its casts until it ends, which would put the entire model on the device.
            if func.overloadpacket is tensors.CONVERT and not _calls.is_explicit_cast and first._is_autocast(kwargs):
                return first._lazy_view(func, (), {"dtype": kwargs["dtype"]})
        changed = [value for value in tensors.written_arguments(func, args, kwargs) if isinstance(value, cls)]
        if len(changed) > 1:
            raise RuntimeError(f"{func} would change several offloaded weights at once. Change one at a time.")
        args, kwargs = tensors.tree_map_only(cls, lambda value: value._fetched_unless_changed(changed), (args, kwargs))
        with ExitStack() as stack:
            for weight in changed:  # last, so that its block is still the current one when it is written back
                values = weight._view(stack.enter_context(weight.fetcher.editing(weight.address)))
                args, kwargs = tensors.tree_map_only(cls, lambda _: values, (args, kwargs))  # noqa: B023
            result = func(*args, **kwargs)
        return changed[0] if changed and isinstance(result, Tensor) else result

    def _fetched_unless_changed(self, changed: list[Self]) -> Tensor:
        if any(self is weight for weight in changed):
            return self
        return self.fetched().clone() if changed else self.fetched()  # the edit may reuse this memory

    def _is_autocast(self, conversion: dict[str, Any]) -> bool:
        stays = conversion.get("device") in (None, self.device)
        return stays and conversion.get("dtype") in _AUTOCAST_DTYPES - {self.dtype}

    def _lazy_view(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Return the result of a view or a cast as further `OffloadedWeight`s, without fetching anything."""
        earlier, fetcher, address = self._view, self.fetcher, self.address

        def view(stored: Tensor) -> Any:
            return func(earlier(stored), *args, **kwargs)

        like = func(self._like, *args, **kwargs)
        if isinstance(like, Tensor):
            return OffloadedWeight(fetcher, address, like, view)
        return [
            OffloadedWeight(fetcher, address, part, lambda stored, index=index: view(stored)[index])  # type: ignore[misc]
            for index, part in enumerate(like)
        ]
