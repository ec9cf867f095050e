"""Stochastic rounding, so that updates below a 16-bit weight's resolution still add up."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from flora_hf.optim.randomness import random_uint16, send
from flora_hf.optim.shard import Shard

_DROPPED_BITS = {torch.bfloat16: 16, torch.float16: 13}


def rounding_noise(key: str, shape: torch.Size, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return a random number for each row and each column. An entry's noise is the sum of the two, modulo 2¹⁶.

    Those sums are uniform and pairwise independent, which is all that unbiased rounding needs. They are the same on
    every device and in every process.
    """
    rows, columns = shape[:-1], shape[-1]
    noise = _to_device(device, random_uint16(key, rows.numel() + columns))
    return noise[columns:].view(*rows, 1), noise[:columns]


def vector_noise(vectors: Iterable[tuple[str, Shard]], device: torch.device) -> tuple[Tensor, Tensor]:
    """Return `rounding_noise` for concatenated vectors, each of which counts as one row with its own key."""
    sums = []
    for key, shard in vectors:
        noise = random_uint16(key, 1 + shard.full_shape.numel())
        sums.append((noise[:-1] + noise[-1])[shard.own or slice(None)])
    joined = _to_device(device, np.concatenate([*sums, np.zeros(1, np.int32)]))
    return joined[-1:], joined[:-1]


def round_into_(target: Tensor, exact: Tensor, row_noise: Tensor, column_noise: Tensor) -> None:
    """Write fp32 `exact` to 16-bit `target`, rounding up with a probability equal to the fraction that is lost.

    This overwrites `exact`.
    """
    if exact.ndim >= 2 and exact.stride(-2) < exact.stride(-1):  # so that the noise is laid out as the weight is
        target, exact, row_noise, column_noise = target.mT, exact.mT, column_noise.unsqueeze(-1), row_noise.mT
    dropped = (1 << _DROPPED_BITS[target.dtype]) - 1
    exact.view(torch.int32).add_((row_noise + column_noise).bitwise_and_(dropped)).bitwise_and_(~dropped)
    target.copy_(exact)


def _to_device(device: torch.device, noise: np.ndarray) -> Tensor:
    return send(torch.frombuffer(noise, dtype=torch.int32), device)
