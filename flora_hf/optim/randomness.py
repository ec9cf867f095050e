"""Random numbers that depend on a text key alone, and not on the device, the process or torch's generator."""

import hashlib

import numpy as np
import torch
from torch import Tensor


def random_bytes(key: str, count: int) -> np.ndarray:
    """Return `count` uniform bytes. Saved momentum relies on this function never changing."""
    return np.frombuffer(hashlib.shake_128(key.encode()).digest(count), dtype=np.uint8)


def send(drawn: Tensor, device: torch.device) -> Tensor:
    """Copy to `device` without blocking, except on MPS, which might read `drawn` after it has been freed."""
    return drawn.to(device, non_blocking=device.type != "mps")


def random_signs(key: str, count: int) -> np.ndarray:
    return (random_bytes(key, count) & 1).astype(np.float32) * 2 - 1


def random_uint16(key: str, count: int) -> np.ndarray:
    """Return uniform integers in [0, 65536), as int32."""
    low, high = random_bytes(key, 2 * count).astype(np.int32).reshape(2, count)
    return low + 256 * high


def random_normal(key: str, rows: int, columns: int) -> Tensor:
    """Return standard normal entries, as the quantiles of 65,536 equally likely levels."""
    levels = torch.frombuffer(random_uint16(key, rows * columns), dtype=torch.int32).view(rows, columns)
    return torch.special.ndtri((levels.float() + 0.5) / 65536)
