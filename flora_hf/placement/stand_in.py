"""The base of the tensors that a model holds in place of a weight whose values are kept elsewhere, or otherwise."""

import threading
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from flora_hf.compat import tensors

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


class LazyWeight(tensors.StandIn):
    """A weight that reports the compute device, holds no memory, and gets its values for each operation.

    Autograd saves this tensor, or a view of it, in place of the values, so the backward pass gets them again. Hence
    every layer works, whatever code reads its weight and whenever.
    """

    noun: ClassVar[str]
    _like: Tensor  # on the meta device

    @classmethod
    def _make(cls, like: Tensor, device: torch.device) -> Self:
        with torch.inference_mode(False):  # a view of a weight shares its version counter
            self = tensors.make_wrapper(
                cls, like.shape, like.stride(), like.storage_offset(), dtype=like.dtype, device=device
            )
        self._like = like
        return self

    def __repr__(self) -> str:  # type: ignore[override]
        return f"{type(self).__name__}(shape={tuple(self.shape)}, dtype={self.dtype}, device={self.device})"

    def fetched(self) -> Tensor:
        """Return the values, on the device."""
        raise NotImplementedError

    def _in_memory(self) -> Tensor:
        """The values, in memory that outlasts the call."""
        return self.fetched()

    def _viewed(self, like: Tensor, view: View, func: Any, args: Any) -> Self:
        """Return `view` of this tensor, which `func(self, *args)` asked for."""
        raise NotImplementedError

    @classmethod
    def _compute(cls, func: Any, args: Any, kwargs: Any) -> Any:
        """Run an operation that needs values."""
        raise NotImplementedError

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _READ_MEMORY:
            return func(args[0]._in_memory(), *args[1:], **kwargs)
        if func is Tensor.to and isinstance(args[0], cls) and args[0]._is_there_already(args[1:], kwargs):
            return args[0]
        if func == Tensor.data.__set__:  # type: ignore[attr-defined]
            if args[1] is args[0]:  # `model.to` does this even where nothing changes
                return None
            raise RuntimeError(
                f"{cls.noun} cannot be moved, cast or replaced. "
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
        return cls._compute(func, args, kwargs)

    def _is_there_already(self, args: Any, kwargs: Any) -> bool:
        """torch would copy from `cpu` to `cpu:0`, which is the device of each of several processes."""
        names_device = "device" in kwargs or any(isinstance(arg, torch.device | str) for arg in args)
        return names_device and tensors.conversion_target(self, args, kwargs) == (self.device, self.dtype)

    def _is_autocast(self, conversion: dict[str, Any]) -> bool:
        stays = conversion.get("device") in (None, self.device)
        return stays and conversion.get("dtype") in _AUTOCAST_DTYPES - {self.dtype}

    def _lazy_view(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Return the result of a view or a cast as further tensors of this class, without getting any values."""

        def view(values: Tensor) -> Any:
            return func(values, *args, **kwargs)

        with tensors.without_dispatch():  # no mode needs to see this, and the planner's would take long
            like = view(self._like)
        if isinstance(like, Tensor):
            return self._viewed(like, view, func, args)
        return [
            self._viewed(part, lambda values, index=index: view(values)[index], None, ())  # type: ignore[misc]
            for index, part in enumerate(like)
        ]
