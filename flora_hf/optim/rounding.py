"""Stochastic rounding, so that updates below a 16-bit weight's resolution still add up."""

import torch
from torch import Tensor

from flora_hf.optim.randomness import random_uint16

_DROPPED_BITS = {torch.bfloat16: 16, torch.float16: 13}


def rounding_noise(key: str, rows: torch.Size, columns: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Row and column terms whose sums, modulo 2¹⁶, are uniform and pairwise independent.

    That is all unbiased rounding needs, and it is the same on every device and in every process.
    """
    noise = random_uint16(key, rows.numel() + columns).to(device, non_blocking=True)
    return noise[columns:].view(*rows, 1), noise[:columns]


def round_into_(target: Tensor, exact: Tensor, row_noise: Tensor, column_noise: Tensor) -> None:
    """Write fp32 `exact` to 16-bit `target`, rounding up with a chance equal to the fraction lost. Spoils `exact`."""
    dropped = (1 << _DROPPED_BITS[target.dtype]) - 1
    bits = exact.view(torch.int32)
    noise = torch.add(row_noise, column_noise, out=torch.empty_like(bits)).bitwise_and_(dropped)
    bits.add_(noise).bitwise_and_(~dropped)
    target.copy_(exact)
