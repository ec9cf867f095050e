"""The sketch of an offloaded weight."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from flora_hf.optim.sketch import Sketch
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
