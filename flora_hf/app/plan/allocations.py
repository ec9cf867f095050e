"""Counting the bytes of the tensors that are alive."""

import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import save_on_cpu, saved_tensors_hooks

from flora_hf.compat.fake_operations import FakeOperations
from flora_hf.compat.patches import replace
from flora_hf.compat.planning import DEVICE_OF, UncompiledDispatchMode
from flora_hf.compat.tensors import READ_ON_HOST, FakeTensor, only_memory_counts


class LiveBytes(NamedTuple):
    """The bytes alive just before and just after one operation."""

    before: int
    after: int


class Allocations(UncompiledDispatchMode):
    """Records the `LiveBytes` for each operation, on real or fake tensors."""

    def __init__(self, existing: Iterable[Tensor]) -> None:
        super().__init__()
        self.live = self.sent_to_host = 0
        self.history: list[LiveBytes] = []
        self._run = FakeOperations().run if only_memory_counts(torch.empty(0)) else _run
        self._known: dict[int, Any] = {id(storage := tensor.untyped_storage()): storage for tensor in existing}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is DEVICE_OF and type(args[0]) is FakeTensor:  # a shortcut, as half of all calls ask for the device
            return args[0].fake_device
        if any(kind not in (FakeTensor, Tensor) for kind in types):
            return NotImplemented  # a subclass, such as a sketched gradient, calls us again with its inner tensors
        if func is READ_ON_HOST and isinstance(args[0], FakeTensor):
            return False if args[0].dtype == torch.bool else 1  # no layer is dropped, and all gradients are finite
        before, result = self.live, self._run(func, args, kwargs or {})
        for tensor in result if isinstance(result, tuple | list) else (result,):
            is_new = isinstance(tensor, Tensor) and id(tensor.untyped_storage()) not in self._known
            if is_new and not tensor.is_meta:
                self._allocated(tensor.untyped_storage())
        self.history.append(LiveBytes(before, self.live))
        return result

    @contextmanager
    def moving_checkpoints_to_host(self) -> Iterator[None]:
        """What `save_on_cpu` keeps stops counting, until the backward pass brings it back."""

        def send(tensor: Tensor) -> Any:
            if tensor.nbytes:
                self.sent_to_host += 1 << (tensor.nbytes - 1).bit_length()  # pinned memory comes in powers of two
            return tensor.shape, tensor.dtype

        def set_up(hooks: save_on_cpu, *args: Any, **kwargs: Any) -> None:
            saved_tensors_hooks.__init__(hooks, send, lambda sent: torch.empty(sent[0], dtype=sent[1]))

        with replace(save_on_cpu, __init__=set_up):
            yield

    @contextmanager
    def as_one_operation(self) -> Iterator[None]:
        """What is allocated and freed inside does not count."""
        start, before = len(self.history), self.live
        yield
        self.history[start:] = [LiveBytes(before, self.live)]

    def _allocated(self, storage: torch.UntypedStorage) -> None:
        key, size = id(storage), storage.nbytes()

        def free(_: object) -> None:
            self.live -= size
            del self._known[key]

        self.live += size
        self._known[key] = weakref.ref(storage, free)


def _run(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    return func(*args, **kwargs)
