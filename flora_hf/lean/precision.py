"""What autocast does to a product."""

import torch
from torch import Tensor


def product_dtype(factor: Tensor, device: str) -> torch.dtype:
    """The precision in which `factor` is multiplied, here and now."""
    autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.get_autocast_dtype(device) if autocast and factor.dtype != torch.float64 else factor.dtype
