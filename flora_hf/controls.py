"""What the Trainer's side may ask of an optimizer, beyond torch's interface."""

from torch import nn

from flora_hf.placement.ddp import find_wrapper
from flora_hf.wiring import Wiring


class Controls:
    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring

    def begin(self, wrapped: nn.Module, only_reads_loss: bool) -> None:
        """`wrapped` is the model as the loop calls it."""
        self._wiring.join(find_wrapper(wrapped))
        self._wiring.defer_logits(by_default=only_reads_loss)

    @property
    def windows(self) -> int:
        return self._wiring.progress.windows

    @property
    def compresses_momentum(self) -> bool:
        return any(sketch.spec.momentum_rank is not None for sketch in self._wiring.sketches.values())

    def skip_window(self) -> None:
        self._wiring.end_window(skipped=True)

    def summary(self) -> str:
        return self._wiring.summary()

    def vocabulary(self) -> int:
        return self._wiring.vocabulary()
