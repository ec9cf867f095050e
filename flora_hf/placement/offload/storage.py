"""Keeps the values of offloaded weights, in host memory or in a temporary file."""

import errno
import mmap
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Protocol

import torch
from torch import Tensor

from flora_hf.messages import format_bytes

_ALIGNMENT = 512


class Storage(Protocol):
    """Holds the values of one offloaded weight."""

    def read(self) -> Tensor:
        """Return the values on the CPU. A change to them is only sure to be kept after `write`."""

    def write(self, values: Tensor) -> None:
        """Store `values`, which may be on any device, and return when the copy is complete."""

    def writable(self) -> Tensor:
        """Like `read`, but changes in place are kept. This suits a part of a weight that is larger than the memory."""
        return self.read()

    def read_ahead(self) -> Tensor:
        """Like `read`, but load the values into memory now, so that using them does not wait for the disk."""
        return self.read()


class HostStorage(Storage):
    """Holds one weight in host memory, which it takes on first use, when the weight's earlier copy can be freed."""

    def __init__(self, host_memory: Callable[[int], Tensor], like: Tensor) -> None:
        self._host_memory, self._like = host_memory, like

    @cached_property
    def _values(self) -> Tensor:
        return self._host_memory(self._like.nbytes).view(self._like.dtype).view(self._like.shape)

    def read(self) -> Tensor:
        return self._values

    def write(self, values: Tensor) -> None:
        self._values.copy_(values)


class Store:
    """A temporary file for the weights on the disk. It ends with the process, and has a name only on Windows."""

    def __init__(self, folder: Path, blocks: Sequence[Sequence[Tensor]]) -> None:
        self.folder, self.size = folder, 0
        self.storages: list[list[Storage]] = [self._add(block) for block in blocks]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if shutil.disk_usage(folder).free < self.size:
                raise OSError(errno.ENOSPC, f"only {format_bytes(shutil.disk_usage(folder).free)} are free")
            self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            weakref.finalize(self, self.file.close)
            _stores.add(self)
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self.file.fileno(), 0, self.size)
            else:
                self.file.truncate(self.size)
        except OSError as error:
            raise ValueError(
                f"FLORA needs {format_bytes(self.size)} in {folder} for the weights that train on the disk, but "
                f"{error.strerror}. Free some disk space, or give `from_pretrained` another offload_folder."
            ) from error

    def _add(self, block: Sequence[Tensor]) -> list[Storage]:
        sizes = [_rounded_up(like.nbytes, _ALIGNMENT) for like in block]
        region = _Region(self, self.size, sum(sizes))
        self.size += _rounded_up(region.size, mmap.ALLOCATIONGRANULARITY)
        return [_DiskStorage(region, sum(sizes[:index]), like) for index, like in enumerate(block)]

    def write(self, start: int, values: Tensor) -> None:
        """Write with file calls. Through a memory map, a full disk would kill the process with a signal."""
        try:
            self.file.seek(start)
            self.file.write(_bytes_of(values.cpu().contiguous()).numpy().data)
            self.file.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"FLORA could not write the offloaded weights in {self.folder}: {error.strerror}. "
                "Free some disk space, and resume from the last checkpoint, which is untouched.",
            ) from error


_stores = weakref.WeakSet[Store]()


def allocate_blocks(
    blocks: Sequence[Sequence[Tensor]], memories: Sequence[Callable[[int], Tensor] | None], folder: Path
) -> list[list[Storage]]:
    """An empty storage for each meta tensor. A block is on the disk unless it has a function for the host's memory."""
    on_disk = [block for block, memory in zip(blocks, memories, strict=True) if memory is None]
    in_file = iter(Store(folder, on_disk).storages if on_disk else ())
    return [
        [HostStorage(memory, like) for like in block] if memory else next(in_file)
        for block, memory in zip(blocks, memories, strict=True)
    ]


def unpinned_memory(size: int) -> Tensor:
    return torch.empty(size, dtype=torch.uint8)


def close_stores_in(folder: Path) -> None:
    """Discard the weights that are stored in `folder`. On Windows their open file would keep it from being deleted."""
    for store in list(_stores):
        if store.folder.resolve() == folder.resolve():
            store.file.close()


class _Region:
    """One block's part of the file. Its weights share one memory map, because each map takes a file descriptor."""

    def __init__(self, store: Store, start: int, size: int) -> None:
        self.store, self.start, self.size = store, start, size
        self._shared: weakref.ref[mmap.mmap] | None = None

    def mapping(self) -> mmap.mmap:
        """Return the memory map, which is closed, and its memory freed, when the last tensor on it is."""
        shared = self._shared
        if (mapping := None if shared is None else shared()) is None:
            mapping = mmap.mmap(self.store.file.fileno(), self.size, access=mmap.ACCESS_COPY, offset=self.start)
            self._shared = weakref.ref(mapping)
        return mapping

    def forget_mapping(self) -> None:
        self._shared = None


class _DiskStorage(Storage):
    """Holds one weight in the file."""

    def __init__(self, region: _Region, offset: int, like: Tensor) -> None:
        self._region, self._offset, self._like = region, offset, like

    def read(self) -> Tensor:
        return self._in(self._region.mapping())

    def writable(self) -> Tensor:
        region = self._region
        region.forget_mapping()
        return self._in(mmap.mmap(region.store.file.fileno(), region.size, offset=region.start))

    def _in(self, mapping: mmap.mmap) -> Tensor:
        like = self._like
        return torch.frombuffer(mapping, dtype=like.dtype, count=like.numel(), offset=self._offset).view(like.shape)

    def read_ahead(self) -> Tensor:
        values = self.read()
        _bytes_of(values).numpy()[:: mmap.PAGESIZE].sum()  # touches every page
        return values

    def write(self, values: Tensor) -> None:
        self._region.store.write(self._region.start + self._offset, values)
        self._region.forget_mapping()


def _bytes_of(values: Tensor) -> Tensor:
    return values.detach().view(-1).view(torch.uint8)


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
