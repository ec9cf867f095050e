"""Random numbers that depend on a key alone: not on the device, the process or torch's global stream."""

import hashlib

import torch
from torch import Tensor


def random_bytes(key: str, count: int) -> Tensor:
    """`count` uniform bytes, on the host. Stored momentum relies on this function never changing."""
    return torch.frombuffer(bytearray(hashlib.shake_128(key.encode()).digest(count)), dtype=torch.uint8)


def random_signs(key: str, count: int) -> Tensor:
    return (random_bytes(key, count) & 1).float() * 2 - 1


def random_uint16(key: str, count: int) -> Tensor:
    """Uniform integers in [0, 65536), as int32."""
    low, high = random_bytes(key, 2 * count).int().view(2, count)
    return low + 256 * high


def random_normal(key: str, rows: int, columns: int) -> Tensor:
    """Standard normal entries, as the quantiles of 65,536 equally likely levels."""
    levels = random_uint16(key, rows * columns).view(rows, columns)
    return torch.special.ndtri((levels.float() + 0.5) / 65536)
