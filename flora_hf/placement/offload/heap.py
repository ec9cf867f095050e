"""Keeps tensors off glibc's heap, which serves requests of up to 32 MiB and cannot return the gaps between them.

When an offloaded model trains on the CPU, those gaps take more memory than its current blocks, above all on long
sequences.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters
SMALLEST_MAPPED_BYTES = 2**18
_USUAL_BYTES = 2**25  # glibc's adaptive threshold ends up here. It can neither be read nor made adaptive again
_users = 0  # the threshold is global, and several models may finish in any order


@contextmanager
def tensors_mapped() -> Iterator[None]:
    """Inside this context, a freed tensor's memory returns to the system. A threshold that the user set is kept."""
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
