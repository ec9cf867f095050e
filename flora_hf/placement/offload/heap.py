"""Keeps tensors off glibc's heap, which serves requests of up to 32 MiB and cannot return the gaps between them.

When an offloaded model trains on the CPU, those gaps take more memory than its current blocks, above all on long
sequences. With weights in 8 bits, the gaps that unpacked ones leave would add up to the size of the model in 16 bits.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters
SMALLEST_MAPPED_BYTES = 2**18
SMALLEST_UNPACKED_BYTES = 2**23  # mapping takes time, and this leaves most activations of a small model on the heap
_USUAL_BYTES = 2**25  # glibc's adaptive threshold ends up here. It can neither be read nor made adaptive again
_thresholds: list[int] = []  # the threshold is global, and several models may finish in any order


def trim() -> None:
    """Return the heap's gaps to the system."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def tensors_mapped(smallest: int = SMALLEST_MAPPED_BYTES) -> Iterator[None]:
    """Inside this context, a freed tensor's memory returns to the system. A threshold that the user set is kept."""
    is_tuned = any(name.startswith("MALLOC_MMAP_") for name in os.environ)
    if platform.libc_ver()[0] != "glibc" or is_tuned or "malloc.mmap_" in os.environ.get("GLIBC_TUNABLES", ""):
        yield
        return
    libc = ctypes.CDLL(None)
    _thresholds.append(smallest)
    libc.mallopt(_MMAP_THRESHOLD, min(_thresholds))
    if smallest > SMALLEST_MAPPED_BYTES:  # or else the heap would shrink and grow all the time
        libc.mallopt(_TRIM_THRESHOLD, 2 * _USUAL_BYTES)
    try:
        yield
    finally:
        _thresholds.remove(smallest)
        libc.mallopt(_MMAP_THRESHOLD, min(_thresholds, default=_USUAL_BYTES))
        if not _thresholds:
            libc.mallopt(_TRIM_THRESHOLD, 2 * _USUAL_BYTES)
