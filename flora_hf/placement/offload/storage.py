"""Where the values of offloaded weights rest: in the host's memory, or in a file of our own."""

import errno
import mmap
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from flora_hf.messages import format_bytes

SLAB_BYTES = 2**30
_ALIGNMENT = 512


class Storage:
    """Of one weight."""

    def read(self) -> Tensor:
        """The values, on the CPU. A change to them is not kept until they are written."""
        raise NotImplementedError

    def write(self, values: Tensor) -> None:
        """Returns when `values`, which may be on any device, have arrived."""
        raise NotImplementedError

    def read_ahead(self) -> Tensor:
        """`read`, with all waiting for the disk done."""
        return self.read()


class HostStorage(Storage):
    def __init__(self, values: Tensor) -> None:
        self._values = values

    def read(self) -> Tensor:
        return self._values

    def write(self, values: Tensor) -> None:
        self._values.copy_(values)


class Slabs:
    """Hands out pinned memory. torch rounds each request up to a power of two, so weights share large ones."""

    def __init__(self, total: int, allocate: Callable[[int], Tensor]) -> None:
        self._remaining, self._allocate = total, allocate
        self._free: list[Tensor] = []

    def home(self, like: Tensor) -> HostStorage:
        size = _rounded_up(like.nbytes, _ALIGNMENT)
        index = next((index for index, rest in enumerate(self._free) if len(rest) >= size), -1)
        if index < 0:
            wanted = max(size, min(self._remaining, SLAB_BYTES))
            self._free.append(self._allocate(1 << (wanted - 1).bit_length()))
        taken, self._free[index] = self._free[index][: like.nbytes], self._free[index][size:]
        self._remaining -= size
        alone = torch.from_numpy(taken.numpy())  # `save_pretrained` would copy all tensors that share a storage
        return HostStorage(alone.view(like.dtype).view(like.shape))


class Store:
    """A file without a name. No other run can open it, and it goes with the process, however that ends."""

    def __init__(self, folder: Path, blocks: Sequence[Sequence[Tensor]]) -> None:
        self.folder, self.size = folder, 0
        self.homes: list[list[Storage]] = [self._add(block) for block in blocks]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if shutil.disk_usage(folder).free < self.size:
                raise OSError(errno.ENOSPC, f"only {format_bytes(shutil.disk_usage(folder).free)} are free")
            self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            weakref.finalize(self, self.file.close)
            self._reserve()
        except OSError as error:
            raise ValueError(
                f"FLORA needs {format_bytes(self.size)} in {folder} for the weights that train on the disk, but "
                f"{error.strerror}. Make room, or give `from_pretrained` another offload_folder."
            ) from error

    def _add(self, block: Sequence[Tensor]) -> list[Storage]:
        sizes = [_rounded_up(like.nbytes, _ALIGNMENT) for like in block]
        region = _Region(self, self.size, sum(sizes))
        self.size += _rounded_up(region.size, mmap.ALLOCATIONGRANULARITY)
        return [_DiskStorage(region, sum(sizes[:index]), like) for index, like in enumerate(block)]

    def _reserve(self) -> None:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(self.file.fileno(), 0, self.size)
        else:
            self.file.truncate(self.size)

    def write(self, start: int, values: Tensor) -> None:
        """Not through a mapping, where a full disk would be a signal and no error."""
        try:
            self.file.seek(start)
            self.file.write(_bytes_of(values.cpu().contiguous()).numpy().data)
            self.file.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"FLORA could not write the offloaded weights in {self.folder}: {error.strerror}. "
                "Make room, and resume from the last checkpoint, which is untouched.",
            ) from error


class _Region:
    """One block's part of the store. Its readers share a mapping, as each takes a file descriptor."""

    def __init__(self, store: Store, start: int, size: int) -> None:
        self.store, self.start, self.size = store, start, size
        self._shared: weakref.ref[mmap.mmap] | None = None

    def mapping(self) -> mmap.mmap:
        """It is given back, with its memory, when the last tensor on it goes."""
        shared = self._shared
        if (mapping := None if shared is None else shared()) is None:
            mapping = mmap.mmap(self.store.file.fileno(), self.size, access=mmap.ACCESS_COPY, offset=self.start)
            self._shared = weakref.ref(mapping)
        return mapping

    def forget_mapping(self) -> None:
        self._shared = None


class _DiskStorage(Storage):
    def __init__(self, region: _Region, offset: int, like: Tensor) -> None:
        self._region, self._offset, self._shape, self._dtype = region, offset, like.shape, like.dtype

    def read(self) -> Tensor:
        flat = torch.frombuffer(
            self._region.mapping(), dtype=self._dtype, count=self._shape.numel(), offset=self._offset
        )
        return flat.view(self._shape)

    def read_ahead(self) -> Tensor:
        values = self.read()
        _bytes_of(values).numpy()[:: mmap.PAGESIZE].sum()
        return values

    def write(self, values: Tensor) -> None:
        self._region.store.write(self._region.start + self._offset, values)
        self._region.forget_mapping()


def _bytes_of(values: Tensor) -> Tensor:
    return values.detach().view(-1).view(torch.uint8)


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit
