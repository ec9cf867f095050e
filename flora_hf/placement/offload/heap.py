"""Keeps tensors off glibc's heap, which serves up to 32 MiB at a time and cannot return the holes between them.

Where the CPU computes, those holes outgrow the blocks at work, the more the longer the row.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters
SMALLEST_MAPPED_BYTES = 2**18
_USUAL_BYTES = 2**25  # where glibc's own threshold ends up. It cannot be read, nor made to adapt again
_users = 0  # the threshold is the process's, and models finish in any order


@contextmanager
def tensors_mapped() -> Iterator[None]:
    """Inside, a tensor's memory goes back to the system when it dies. A threshold that the user set stays."""
    global _users
    is_tuned = any(name.startswith("MALLOC_MMAP_") for name in os.environ)
    if platform.libc_ver()[0] != "glibc" or is_tuned or "malloc.mmap_" in os.environ.get("GLIBC_TUNABLES", ""):
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, SMALLEST_MAPPED_BYTES)
    _users += 1
    try:
        yield
    finally:
        _users -= 1
        if not _users:
            libc.mallopt(_MMAP_THRESHOLD, _USUAL_BYTES)
            libc.mallopt(_TRIM_THRESHOLD, 2 * _USUAL_BYTES)
