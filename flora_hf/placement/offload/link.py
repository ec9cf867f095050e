"""Copies weights between their storage and the device that computes."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flora_hf.placement.offload.pinning import PinnedMemory
from flora_hf.placement.offload.storage import Storage, unpinned_memory

Fetched = tuple[list[Tensor], Any]  # the values on the device, and the event after which they may be read


class Link:
    """Copies for a device without streams: the CPU, which reads the values where they are, and Apple's GPUs.

    `fetch_job` and `write_job` are called where the model computes, and return a function for a fetcher's thread.
    """

    has_bus = False  # whether a fetch is worth sparing

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._scratch: dict[int, Tensor] = {}

    def host_memory(self, size: int) -> Tensor:
        """Allocate `size` bytes for weights that are kept on the host."""
        return unpinned_memory(size)

    def fetch_job(self, storages: Sequence[Storage], likes: Sequence[Tensor]) -> Callable[[], Fetched]:
        """Return a job that reads a block. Its result goes to `receive`."""
        return lambda: ([storage.read_ahead() for storage in storages], None)

    def wait_for(self, fetched: Fetched) -> None:
        """Make later computation wait for the copy. This must precede reading the values, and also freeing them."""

    def receive(self, fetched: Fetched) -> list[Tensor]:
        self.wait_for(fetched)
        return [values.to(self.device) for values in fetched[0]]

    def editable(self, position: int, values: Tensor) -> Tensor:
        """Return `values` for editing. The CPU gets a reused scratch copy, as a mapped file faults on every page."""
        if self.device.type != "cpu" or self._scratch.get(position) is values:
            return values
        scratch = self._scratch.pop(position, None)
        if scratch is None or (scratch.shape, scratch.dtype) != (values.shape, values.dtype):
            scratch = torch.empty_like(values)
        self._scratch[position] = scratch
        return scratch.copy_(values)

    def end_update(self) -> None:
        """Free the scratch copies."""
        self._scratch.clear()

    def write_job(self, storage: Storage, values: Tensor) -> Callable[[], None]:
        """Return a job that writes `values` to `storage`."""
        on_host = values.cpu()
        return lambda: storage.write(on_host)


class StreamLink(Link):
    """Copies on a stream for each direction, between pinned memory and buffers that belong to the compute stream.

    The compute stream waits for each copy before it reads or frees the buffer. So the allocator can reuse the memory at
    once, whereas `record_stream` would hold many blocks while the host runs ahead.
    """

    has_bus = True

    def __init__(self, device: torch.device, backend: Any) -> None:
        super().__init__(device)
        self._backend, self._copy_stream, self._write_stream = backend, backend.Stream(device), backend.Stream(device)
        self._memory = PinnedMemory(backend)

    def host_memory(self, size: int) -> Tensor:
        return self._memory.allocate(size)

    def fetch_job(self, storages: Sequence[Storage], likes: Sequence[Tensor]) -> Callable[[], Fetched]:
        buffers = [torch.empty(like.shape, dtype=like.dtype, device=self.device) for like in likes]
        buffers_free = self._compute_stream().record_event()  # queued kernels may still use the buffers' memory

        def fetch() -> Fetched:
            with self._backend.stream(self._copy_stream):
                self._copy_stream.wait_event(buffers_free)
                for storage, buffer in zip(storages, buffers, strict=True):
                    self._memory.copy_to_device(buffer, storage.read(), self._copy_stream)
                return buffers, self._copy_stream.record_event()

        return fetch

    def wait_for(self, fetched: Fetched) -> None:
        self._compute_stream().wait_event(fetched[1])

    def write_job(self, storage: Storage, values: Tensor) -> Callable[[], None]:
        changed = self._compute_stream().record_event()

        def write() -> None:
            with self._backend.stream(self._write_stream):
                self._write_stream.wait_event(changed)
                storage.write(values)

        return write

    def _compute_stream(self) -> Any:
        return self._backend.current_stream(self.device)


def link_to(device: torch.device) -> Link:
    return StreamLink(device, torch.get_device_module(device)) if device.type in ("cuda", "xpu") else Link(device)
