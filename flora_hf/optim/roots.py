"""Inverse square roots of many small matrices, by products alone: `eigh` would wait for the device."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor

from flora_hf.compat.fp32_precision import ieee_products

# Added to the Gram matrix's eigenvalues, as a share of its norm, which bounds the condition number at any rank.
# With a far smaller value, the rounding errors of bf16 products would be scaled up like real directions.
DAMPING = 1e-5
TOLERANCE = 5e-3
MARGIN = 1.001  # rounding may put a value just above the upper bound, where the polynomial climbs steeply


def _quintics(low: float, high: float) -> Iterator[tuple[float, float, float]]:
    """(a, b, c) of the maps x ← a x + b x³ + c x⁵ that, one after another, take [low, high] to 1 ± `TOLERANCE`."""
    while high > 1 + TOLERANCE or low < 1 - TOLERANCE:
        high *= MARGIN
        x = np.linspace(low, high, 4)
        for _ in range(8):  # the Remez algorithm: the best map's error alternates over both ends and two extrema
            a, b, c, error = np.linalg.solve(np.stack([x, x**3, x**5, (-1) ** np.arange(4)], 1), np.ones(4)).tolist()
            x[1:3] = np.sort(np.roots([5 * c, 3 * b, a])) ** 0.5
        yield a, b, c
        low, high = 1 - error, 1 + error


QUINTICS = tuple(_quintics((DAMPING / (1 + DAMPING)) ** 0.5, (1 + DAMPING) ** 0.5))


def inverse_roots(grams: Tensor) -> Tensor:
    """(G / ‖G‖ + DAMPING I)^−½ for each G of (count, rank, rank), to within `TOLERANCE`. Overwrites `grams`.

    This is the coupled Newton–Schulz iteration, with the polynomials that narrow the eigenvalues' bounds the most.
    """
    norms = torch.linalg.vector_norm(grams, dim=(1, 2), keepdim=True).clamp_(torch.finfo(grams.dtype).tiny)
    root = _add_identity_(grams.div_(norms), DAMPING)
    inverse = factor = _polynomial(root, *QUINTICS[0])
    for quintic in QUINTICS[1:]:
        root = root @ factor
        del factor
        factor = _polynomial(inverse @ root, *quintic)
        inverse = factor @ inverse
    return inverse


def _polynomial(matrices: Tensor, a: float, b: float, c: float) -> Tensor:
    """a I + b M + c M²"""
    return _add_identity_(torch.baddbmm(matrices, matrices, matrices, beta=b, alpha=c), a)


def _add_identity_(matrices: Tensor, times: float) -> Tensor:
    matrices.diagonal(dim1=1, dim2=2).add_(times)
    return matrices


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32. With either, a product's error exceeds `DAMPING` and the roots diverge."""
    has_autocast = torch.amp.is_autocast_available(device.type)
    with ieee_products(), torch.autocast(device.type, enabled=False) if has_autocast else nullcontext():
        yield
