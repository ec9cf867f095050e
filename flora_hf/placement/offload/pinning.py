"""Pinned host memory, from which a GPU copies at full speed while it computes.

The weights are pinned in place. torch's `pin_memory` would round each up to a power of two, and never give it back.
Windows lets a process pin about half of the RAM, and WSL as little as 0.5 GiB, so pinning may fail.
"""

import mmap
import weakref
from collections import deque
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flora_hf.compat import pinned
from flora_hf.messages import format_bytes, logger

STAGING_BUFFERS, STAGING_BYTES = 4, 2**25


class PinnedMemory:
    """Hands out host memory. It pins all of it or, once that has failed, only a few buffers to copy through."""

    def __init__(self, backend: Any) -> None:
        self._backend = backend
        self._unpins: dict[int, weakref.finalize] | None = {}  # by address; None once pinning has failed
        self._pinned_bytes = 0
        self._staging: deque[tuple[Tensor, Any]] = deque()  # each with the event after which it is free
        for buffer in (_page_aligned(STAGING_BYTES) for _ in range(STAGING_BUFFERS)):
            if self._pin(buffer):
                self._staging.append((torch.from_numpy(buffer), None))

    def allocate(self, size: int) -> Tensor:
        buffer = _page_aligned(size)
        if self._unpins is not None and (unpin := self._pin(buffer)):
            self._unpins[buffer.ctypes.data] = unpin
            self._pinned_bytes += size
        elif self._unpins is not None:
            # At the limit, whatever else pins memory would fail too, such as the data loader.
            for unpin in self._unpins.values():
                unpin()
            self._unpins = None
            logger.warning(
                f"The system would not pin more than {format_bytes(self._pinned_bytes)} of the offloaded weights, so "
                "they all stay in ordinary memory. The result is the same, but copying them to the GPU is slower."
            )
        return torch.from_numpy(buffer)

    def copy_to_device(self, target: Tensor, values: Tensor, stream: Any) -> None:
        """Queue the copy on `stream`, which must be the current one. Only one thread may call this."""
        if not self._staging or values.data_ptr() in (self._unpins or ()):
            target.copy_(values, non_blocking=True)
            return
        parts = (tensor.view(-1).view(torch.uint8).split(STAGING_BYTES) for tensor in (target, values))
        for part, source in zip(*parts, strict=True):
            buffer, is_free = self._staging.popleft()
            if is_free is not None:
                is_free.synchronize()
            part.copy_(buffer[: len(source)].copy_(source), non_blocking=True)
            self._staging.append((buffer, stream.record_event()))

    def _pin(self, buffer: np.ndarray) -> weakref.finalize | None:
        """Return what unpins `buffer`, which also runs before it is freed. None if it could not be pinned."""
        if not pinned.pin(self._backend, buffer.ctypes.data, buffer.nbytes):
            return None
        unpin = weakref.finalize(buffer.base, pinned.unpin, self._backend, buffer.ctypes.data)
        unpin.atexit = False
        return unpin


def _page_aligned(size: int) -> np.ndarray:
    """Two pinned ranges must not share a page."""
    padded = np.empty(size + 2 * mmap.PAGESIZE, np.uint8)
    start = -padded.ctypes.data % mmap.PAGESIZE
    return padded[start : start + size]
