"""Pinning memory that is already allocated. `backend` is a module such as `torch.cuda`."""

from contextlib import suppress
from typing import Any

import torch

_PORTABLE = 1  # cudaHostRegisterPortable


def pin(backend: Any, address: int, size: int) -> bool:
    if not hasattr(backend, "cudart"):
        return False
    if int(backend.cudart().cudaHostRegister(address, size, _PORTABLE)) == 0:
        return True
    # CUDA keeps the error, and torch would raise it at the next kernel. This one takes it; `zeros` may launch none.
    with suppress(RuntimeError):
        torch.ones(1, device="cuda")
    return False


def unpin(backend: Any, address: int) -> None:
    backend.synchronize()  # a copy may still read the memory
    backend.cudart().cudaHostUnregister(address)
