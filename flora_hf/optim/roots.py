"""Inverse square roots of many small matrices, by products alone: `eigh` would wait for the device."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

# Directions whose squares are below this share of the Gram's norm stay short. Far smaller, and the rounding errors of
# bf16 products would count as directions. As a share of the norm, it bounds the condition number at any rank.
DAMPING = 1e-5
TOLERANCE = 5e-3


def inverse_roots(grams: Tensor) -> Tensor:
    """(G / ‖G‖ + DAMPING I)^−½ for each G of (count, rank, rank), to within `TOLERANCE`. Spoils `grams`.

    This is the coupled Newton–Schulz iteration. Each step is stretched as far as the eigenvalues' bounds allow, which
    halves their number.
    """
    norms = torch.linalg.vector_norm(grams, dim=(1, 2), keepdim=True).clamp_(torch.finfo(grams.dtype).tiny)
    identity = torch.eye(grams.shape[-1], dtype=grams.dtype, device=grams.device)
    root = grams.div_(norms).add_(identity, alpha=DAMPING)
    first, *others = _stretches((DAMPING / (1 + DAMPING)) ** 0.5)
    inverse = factor = torch.add(identity * (1.5 * first), root, alpha=-0.5 * first**3)
    for stretch in others:
        root = root @ factor
        factor = torch.baddbmm(identity, inverse, root, beta=1.5 * stretch, alpha=-0.5 * stretch**3)
        inverse = factor @ inverse
    return inverse


def _stretches(lowest: float) -> Iterator[float]:
    """x ← 1.5 a x − 0.5 (a x)³ takes [lowest, 1] closest to 1 where it maps both ends to the same value."""
    while lowest < 1 - TOLERANCE:
        yield (stretch := (3 / (1 + lowest + lowest**2)) ** 0.5)
        lowest = 1.5 * stretch * lowest - 0.5 * (stretch * lowest) ** 3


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
