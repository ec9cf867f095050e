"""The tensor that a model holds in place of an offloaded weight."""

from contextlib import ExitStack
from typing import Any, Self

from torch import Tensor

from flora_hf.compat import tensors
from flora_hf.placement.offload.fetcher import Address, Fetcher
from flora_hf.placement.stand_in import LazyWeight, View


class OffloadedWeight(LazyWeight):
    """Each operation fetches its block to the device."""

    noun = "An offloaded weight that FLORA trains"
    fetcher: Fetcher
    address: Address
    _view: View  # computes this tensor's values from those of the stored weight

    @staticmethod
    def __new__(cls, fetcher: Fetcher, address: Address, like: Tensor, view: View = lambda stored: stored) -> Self:
        self = cls._make(like, fetcher.link.device)
        self.fetcher, self.address, self._view = fetcher, address, view
        return self

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.fetcher.__reduce__()  # type: ignore[return-value]

    def fetched(self) -> Tensor:
        return self._view(self.fetcher.values(self.address))

    def _viewed(self, like: Tensor, view: View, func: Any, args: Any) -> Self:
        earlier = self._view
        return type(self)(self.fetcher, self.address, like, lambda stored: view(earlier(stored)))

    @classmethod
    def _compute(cls, func: Any, args: Any, kwargs: Any) -> Any:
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
