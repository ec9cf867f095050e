"""Inverse square roots of many small matrices, by products alone: `eigh` would wait for the device."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor

# Directions whose squares are below this share of the Gram's norm stay short. Far smaller, and the rounding errors of
# bf16 products would count as directions. As a share of the norm, it bounds the condition number at any rank.
DAMPING = 1e-5
TOLERANCE = 5e-3
HEADROOM = 1.001  # above its upper bound, where rounding may put a value, a map climbs steeply


def _quintics(low: float, high: float) -> Iterator[tuple[float, float, float]]:
    """(a, b, c) of the maps x ← a x + b x³ + c x⁵ that, one after another, take [low, high] to 1 ± `TOLERANCE`."""
    while high > 1 + TOLERANCE or low < 1 - TOLERANCE:
        high *= HEADROOM
        x = np.linspace(low, high, 4)
        for _ in range(8):  # Remez's exchange: the best map errs by turns, at both ends and at its two extrema
            a, b, c, error = np.linalg.solve(np.stack([x, x**3, x**5, (-1) ** np.arange(4)], 1), np.ones(4)).tolist()
            x[1:3] = np.sort(np.roots([5 * c, 3 * b, a])) ** 0.5
        yield a, b, c
        low, high = 1 - error, 1 + error


QUINTICS = tuple(_quintics((DAMPING / (1 + DAMPING)) ** 0.5, (1 + DAMPING) ** 0.5))


def inverse_roots(grams: Tensor) -> Tensor:
    """(G / ‖G‖ + DAMPING I)^−½ for each G of (count, rank, rank), to within `TOLERANCE`. Spoils `grams`.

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
    """Under autocast, or with the Trainer's `tf32=True`, a product's error exceeds `DAMPING` and the roots diverge."""
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    before = [backend.fp32_precision for backend in backends]
    try:
        for backend in backends:
            backend.fp32_precision = "ieee"
        with (
            torch.autocast(device.type, enabled=False)
            if torch.amp.is_autocast_available(device.type)
            else nullcontext()
        ):
            yield
    finally:
        for backend, precision in zip(backends, before, strict=True):
            backend.fp32_precision = precision
