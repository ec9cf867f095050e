"""The sketch of an offloaded weight. It stays on the device, as does the state."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from flora_hf.optim.sketch import Sketch
from flora_hf.placement.offload.weight import OffloadedWeight


class OffloadedSketch(Sketch):
    weight: OffloadedWeight  # type: ignore[assignment]

    @contextmanager
    def gathered(self) -> Iterator[Tensor]:
        """The weight is written back once, however many operations the update takes."""
        with self.weight.fetcher.editing(self.weight.address) as values:
            yield self.spec.layout.matrix(values)
        torch.autograd.graph.increment_version(self.weight)
