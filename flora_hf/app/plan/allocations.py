"""Counting the bytes of the tensors that are alive."""

import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.autograd.graph import save_on_cpu, saved_tensors_hooks

from flora_hf.compat.planning import DEVICE_OF
from flora_hf.compat.tensors import READ_ON_HOST, FakeTensor, TorchDispatchMode, tree_leaves


class Allocations(TorchDispatchMode):
    """The bytes alive after each operation."""

    def __init__(self, existing: Iterable[Tensor]) -> None:
        super().__init__()
        self.live = self.sent_to_host = 0
        self._history: list[int] = []
        self._known: weakref.WeakSet[Any] = weakref.WeakSet(tensor.untyped_storage() for tensor in existing)

    def take_history(self) -> list[int]:
        history, self._history = self._history, []
        return history

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is DEVICE_OF and isinstance(args[0], FakeTensor):  # a shortcut, as half of all calls ask for the device
            return args[0].fake_device
        if any(kind not in (FakeTensor, Tensor) for kind in types):
            return NotImplemented  # a subclass, such as a sketched gradient, calls us again with its inner tensors
        if func is READ_ON_HOST and isinstance(args[0], FakeTensor):
            return False if args[0].dtype == torch.bool else 1  # no layer is dropped, and all gradients are finite
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if (
                isinstance(tensor, Tensor)
                and not tensor.is_meta
                and (storage := tensor.untyped_storage()) not in self._known
            ):
                self._known.add(storage)
                self._allocated(storage)
        self._history.append(self.live)
        return result

    @contextmanager
    def moving_checkpoints_to_host(self) -> Iterator[None]:
        """What `save_on_cpu` keeps stops counting, until the backward pass brings it back."""

        def send(tensor: Tensor) -> Any:
            self.sent_to_host += 1 << max(tensor.nbytes - 1, 0).bit_length()  # pinned memory comes in powers of two
            return tensor.shape, tensor.dtype

        def set_up(hooks: save_on_cpu, *args: Any, **kwargs: Any) -> None:
            saved_tensors_hooks.__init__(hooks, send, lambda sent: torch.empty(sent[0], dtype=sent[1]))

        with mock.patch.object(save_on_cpu, "__init__", set_up):
            yield

    def _allocated(self, storage: torch.UntypedStorage) -> None:
        self.live += storage.nbytes()
        weakref.finalize(storage, self._free, storage.nbytes())

    def _free(self, size: int) -> None:
        self.live -= size
