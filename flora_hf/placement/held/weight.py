"""The tensor that a model holds in place of a held weight."""

from collections import deque
from functools import cache
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from flora_hf.compat import tensors
from flora_hf.messages import logger
from flora_hf.optim.layout import Layout
from flora_hf.placement.held.homes import Home, Select
from flora_hf.placement.stand_in import LazyWeight, View

aten = torch.ops.aten

# A kernel that is given a pointer reads it after the call has returned, so those values must stay for a while.
pointed_to: deque[Tensor] = deque(maxlen=3)


class _Route(NamedTuple):
    """The steps from the stored parts to a tensor's values. Views of some rows come first, so only those unpack."""

    select: Select
    dtype: torch.dtype
    is_transposed: bool  # against the parts, whose projected axis is last
    view: View | None = None


class HeldWeight(LazyWeight):
    """Each operation unpacks the rows that it needs, and adds their pending change."""

    noun = "A weight that FLORA stores with weight_bits=8 or hold_steps"
    home: Home
    _route: _Route

    @staticmethod
    def __new__(cls, home: Home, like: Tensor | None = None, route: _Route | None = None) -> Self:
        self = cls._make(home.like if like is None else like, home.device)
        self.home = home
        self._route = route or _Route(_all_rows, self.dtype, home.format.layout is Layout.TRANSPOSED)
        return self

    def __deepcopy__(self, memo: Any) -> Tensor:
        """A copy is an ordinary tensor, as is what a pickle holds."""
        values = self.fetched().clone()
        memo[id(self)] = nn.Parameter(values, self.requires_grad) if isinstance(self, nn.Parameter) else values
        return memo[id(self)]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.__deepcopy__({}).__reduce_ex__(protocol)

    def fetched(self) -> Tensor:
        route = self._route
        with torch.autocast(self.device.type, enabled=False), tensors.without_torch_function():
            values = self.home.fetch(route.select).unpack(route.dtype)
        values = values.mT if route.is_transposed else values
        return route.view(values) if route.view else values

    def to_reuse(self, dtype: torch.dtype) -> Tensor:
        return self._cast(dtype).fetched()

    def _in_memory(self) -> Tensor:
        pointed_to.append(self.fetched())
        return pointed_to[-1]

    def _cast(self, dtype: torch.dtype) -> Self:
        return self if dtype == self.dtype else self._lazy_view(tensors.CONVERT.default, (), {"dtype": dtype})

    def _viewed(self, like: Tensor, view: View, func: Any, args: Any) -> Self:
        route = self._route
        if func in (aten.detach.default, aten.alias.default):
            return type(self)(self.home, like, route)
        if earlier := route.view:
            return type(self)(self.home, like, route._replace(view=lambda values: view(earlier(values))))
        return type(self)(self.home, like, self._before_unpacking(like, func, args) or route._replace(view=view))

    def _before_unpacking(self, like: Tensor, func: Any, args: Any) -> _Route | None:
        """The route of a view that can be taken of the parts, if this is one."""
        route, last = self._route, self.ndim - 1
        if func is tensors.CONVERT.default:
            return route._replace(dtype=like.dtype)
        is_swap = func is aten.transpose.int and {axis % self.ndim for axis in args} == {last - 1, last}
        if is_swap or func is aten.t.default:
            return route._replace(is_transposed=not route.is_transposed)
        if func not in (aten.slice.Tensor, aten.select.int) or not args:
            return None
        if like.shape == self.shape:
            return route
        axis = args[0] % self.ndim
        axis = 2 * last - 1 - axis if route.is_transposed and axis >= last - 1 else axis
        if axis >= (last if func is aten.slice.Tensor else last - 1):
            return None
        return route._replace(select=lambda part: func(route.select(part), axis, *args[1:]))

    @property
    def _is_whole(self) -> bool:
        route = self._route
        is_upright = route.is_transposed == (self.home.format.layout is Layout.TRANSPOSED)
        return route.select is _all_rows and route.view is None and is_upright

    @classmethod
    def _compute(cls, func: Any, args: Any, kwargs: Any) -> Any:
        if changed := [one for one in tensors.written_arguments(func, args, kwargs) if isinstance(one, cls)]:
            return changed[0]._overwrite(func, args)
        if isinstance(first := args[0], cls):
            if func is aten.embedding.default and first._is_whole and not first._route.is_transposed:
                rows = first.home.look_up(args[1].flatten()).unpack(first.dtype)
                return rows.view(*args[1].shape, first.shape[1])
            if func is tensors.CONVERT.default and first._is_autocast(kwargs):
                return first._cast(kwargs["dtype"]).fetched()
        args, kwargs = tensors.tree_map_only(cls, cls.fetched, (args, kwargs))
        return func(*args, **kwargs)

    def _overwrite(self, func: Any, args: Any) -> Self:
        if func is not aten.copy_.default or not self._is_whole:
            raise RuntimeError(
                f"{self.noun} can only be trained by FLORA, or overwritten whole with `copy_`. Rounding would lose "
                f"what {func} changes. Save the model with `save_pretrained`, and load it again."
            )
        if self.home.format.bits == 8:
            _warn_of_rounding()
        source = args[1].fetched() if isinstance(args[1], LazyWeight) else args[1]
        self.home.overwrite(source.expand(self.shape))
        return self


@cache
def _warn_of_rounding() -> None:
    logger.warning(
        "Values that are loaded into 8-bit weights are rounded, which loses a part of the last steps that they had. To "
        "resume a loop of your own exactly, use `save_weights` and `load_weights` of the Flora optimizer."
    )


def _all_rows(part: Tensor) -> Tensor:
    return part


def kept_on_device(tensor: Tensor) -> list[Tensor]:
    """The tensors that take memory on the device for one of a model's weights or buffers."""
    if isinstance(tensor, HeldWeight):
        return tensor.home.on_device()
    return [] if tensor.is_meta or isinstance(tensor, LazyWeight) else [tensor.detach()]


def stored_bytes(weight: Tensor) -> int:
    """What a weight takes, wherever it is kept."""
    return weight.home.format.nbytes(weight) if isinstance(weight, HeldWeight) else weight.nbytes
