"""The dtype that autocast gives to a matrix product."""

import torch
from torch import Tensor


def product_dtype(factor: Tensor, device: str) -> torch.dtype:
    """Return the dtype in which `factor` would be multiplied under the current autocast state."""
    autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.get_autocast_dtype(device) if autocast and factor.dtype != torch.float64 else factor.dtype
