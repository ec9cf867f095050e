"""What a model does to each logit before the loss, in a form that the chunked loss can repeat on every chunk."""

import math
from typing import NamedTuple

from torch import Tensor


class Transform(NamedTuple):
    """Multiplies by each of `factors` in turn, with a tanh between any two. A soft cap c is `(1 / c, c)`."""

    factors: tuple[float, ...] = (1.0,)

    def times(self, factor: float) -> "Transform":
        return Transform((*self.factors[:-1], self.factors[-1] * factor))

    def tanh(self) -> "Transform":
        return Transform((*self.factors, 1.0))

    def apply_(self, logits: Tensor) -> Tensor:
        """Overwrite `logits` with the transformed ones."""
        _scale_(logits, self.factors[0])
        for factor in self.factors[1:]:
            _scale_(logits.tanh_(), factor)
        return logits

    def apply_with_slope_(self, logits: Tensor) -> tuple[Tensor, Tensor | float]:
        """Like `apply_`, but also return each new logit's derivative by the old one."""
        slope: Tensor | float = math.prod(self.factors)
        _scale_(logits, self.factors[0])
        for factor in self.factors[1:]:
            slope = logits.tanh_().square().neg_().add_(1).mul_(slope)
            _scale_(logits, factor)
        return logits, slope


def times_slope_(deltas: Tensor, slope: Tensor | float) -> Tensor:
    """Turn the gradients of the transformed logits into those of the head's outputs."""
    return deltas.mul_(slope) if isinstance(slope, Tensor) else _scale_(deltas, slope)


def _scale_(values: Tensor, factor: float) -> Tensor:
    return values if factor == 1 else values.mul_(factor)
