"""The way between the host and the device that computes. Copies run on the fetcher's thread."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flora_hf.placement.offload.storage import Storage

Arrival = tuple[list[Tensor], Any]  # the values on the device, and the event after which they may be read


class Link:
    """For a device without streams: the CPU, which reads the values where they are, and Apple's GPUs."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._scratch: dict[int, Tensor] = {}

    def host_memory(self, size: int) -> Tensor:
        return torch.empty(size, dtype=torch.uint8)

    def fetching(self, homes: Sequence[Storage], likes: Sequence[Tensor]) -> Callable[[], Arrival]:
        """Called where the model computes. Returns the job for the thread."""
        return lambda: ([home.read_ahead() for home in homes], None)

    def receive(self, arrival: Arrival) -> list[Tensor]:
        return [values.to(self.device) for values in arrival[0]]

    def editable(self, position: int, values: Tensor) -> Tensor:
        """The CPU edits in memory that each block of an update reuses. A mapped file would fault on every page."""
        if self.device.type != "cpu" or self._scratch.get(position) is values:
            return values
        scratch = self._scratch.pop(position, None)
        if scratch is None or (scratch.shape, scratch.dtype) != (values.shape, values.dtype):
            scratch = torch.empty_like(values)
        self._scratch[position] = scratch
        return scratch.copy_(values)

    def end_update(self) -> None:
        self._scratch.clear()

    def abandon(self, arrival: Arrival) -> None:
        """Before the memory of a fetch that nobody read is given back."""

    def returning(self, home: Storage, values: Tensor) -> Callable[[], None]:
        on_host = values.cpu()
        return lambda: home.write(on_host)


class StreamLink(Link):
    """Copies on a second stream, between pinned memory and buffers that belong to the computing stream.

    That stream waits for each copy before it reads or frees the buffer. So the allocator reuses the memory at once,
    where `record_stream` would hold many blocks while the host runs ahead.
    """

    def __init__(self, device: torch.device, backend: Any) -> None:
        super().__init__(device)
        self._backend, self._side = backend, backend.Stream(device)

    def host_memory(self, size: int) -> Tensor:
        try:
            return torch.empty(size, dtype=torch.uint8, pin_memory=True)
        except RuntimeError as error:
            raise ValueError(
                f"FLORA could not pin enough of the host's memory for the offloaded weights ({error}). "
                "Lower max_memory['cpu'], so that the rest goes to the disk."
            ) from error

    def fetching(self, homes: Sequence[Storage], likes: Sequence[Tensor]) -> Callable[[], Arrival]:
        buffers = [torch.empty(like.shape, dtype=like.dtype, device=self.device) for like in likes]
        vacated = self._computing().record_event()  # queued kernels may still use the buffers' memory

        def fetch() -> Arrival:
            with self._backend.stream(self._side):
                self._side.wait_event(vacated)
                for home, buffer in zip(homes, buffers, strict=True):
                    buffer.copy_(self._pinned(home.read()), non_blocking=True)
                return buffers, self._side.record_event()

        return fetch

    def receive(self, arrival: Arrival) -> list[Tensor]:
        self._computing().wait_event(arrival[1])
        return arrival[0]

    def editable(self, position: int, values: Tensor) -> Tensor:
        return values

    def abandon(self, arrival: Arrival) -> None:
        self.receive(arrival)

    def returning(self, home: Storage, values: Tensor) -> Callable[[], None]:
        changed = self._computing().record_event()

        def put_back() -> None:
            with self._backend.stream(self._side):
                self._side.wait_event(changed)
                home.write(values)

        return put_back

    def _computing(self) -> Any:
        return self._backend.current_stream(self.device)

    def _pinned(self, values: Tensor) -> Tensor:
        return values if values.is_pinned() else values.pin_memory()


def link_to(device: torch.device) -> Link:
    return StreamLink(device, torch.get_device_module(device)) if device.type in ("cuda", "xpu") else Link(device)
