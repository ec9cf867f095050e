"""The sketch of an offloaded weight."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor

from flora_hf.config import FloraConfig
from flora_hf.optim.sketch import Estimate, Sketch, State
from flora_hf.placement.offload.fetcher import Edit
from flora_hf.placement.offload.weight import OffloadedWeight


class OffloadedSketch(Sketch):
    """The sketch and the optimizer state stay on the device, and only the weight is fetched for the update."""

    weight: OffloadedWeight  # type: ignore[assignment]

    @contextmanager
    def editing_weight(self) -> Iterator[Tensor]:
        """The weight is written back once, however many operations the update takes."""
        with self.weight.fetcher.editing(self.weight.address) as values:
            yield self.spec.layout.matrix(values)
        torch.autograd.graph.increment_version(self.weight)


class DeferringSketch(OffloadedSketch):
    """The update waits until the weight is fetched anyway, which spares one of a step's passes over the bus."""

    keeps_gradient = False  # the waiting step reads it, so `zero_grad` must not reach it

    def update_weight(self, change: Callable[..., Any]) -> None:
        own = [self.weight.address]
        self.weight.fetcher.defer(Edit(own, own, lambda values: change(self.spec.layout.matrix(values))))
        torch.autograd.graph.increment_version(self.weight)

    def estimate(self, state: State) -> AbstractContextManager[Estimate]:  # type: ignore[override]
        self.weight.fetcher.catch_up(self.weight.address)  # a waiting step may read the state, which changes next
        return super().estimate(state)


def can_defer_updates(config: FloraConfig) -> bool:
    """Whether a waiting step takes no memory beside its sketch. Momentum and Gaussian projections would."""
    return config.projection == "fold" and config.beta1 is None
