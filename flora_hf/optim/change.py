"""The change of one weight, and the plain way to apply it."""

from typing import NamedTuple

from torch import Tensor

from flora_hf.optim.layout import Chunk, sum_dtype, weight_chunks
from flora_hf.optim.rounding import round_into_
from flora_hf.optim.rule import Step


class Change(NamedTuple):
    """weight = round(weight * (1 − lr * decay) − lr * scales * step)"""

    step: Step
    lr: Tensor | float
    decay: float
    is_used: Tensor | None  # (..., rows, 1), in the dtype of the sums: 0 for the experts that must not move
    noise: tuple[Tensor, Tensor] | None  # of the rows and the columns, if the weight is rounded
    scales: Tensor | None = None  # (..., rows, 1), for relative steps

    def rate(self, chunk: Chunk) -> Tensor | float:
        return self.lr if self.is_used is None else self.is_used[chunk] * self.lr

    def step_size(self, chunk: Chunk) -> Tensor | float:
        return self.rate(chunk) if self.scales is None else self.scales[chunk] * self.rate(chunk)

    def apply(self, weight: Tensor) -> None:
        for chunk in weight_chunks(weight):
            exact = weight[chunk].to(sum_dtype(weight))
            if self.decay:
                exact.mul_(1 - self.rate(chunk) * self.decay)
            self.step(exact, chunk, -self.step_size(chunk))
            if self.noise is not None:
                round_into_(weight[chunk], exact, self.noise[0][chunk], self.noise[1])
            del exact
