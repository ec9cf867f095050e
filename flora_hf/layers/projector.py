"""Computes x Aᵀ once for consecutive layers with the same input and projection, such as query, key and value."""

import weakref
from typing import Any

import torch
from torch import Tensor

from flora_hf.compat.tensors import version
from flora_hf.optim.sketch import Sketch


class Projector:
    """Projects the inputs of all fused layers of a model, and caches the last result while its input is alive."""

    def __init__(self) -> None:
        self._entry: tuple[weakref.ref[Tensor], tuple[Any, ...], Tensor] | None = None

    def __call__(self, inputs: Tensor, sketch: Sketch, dtype: torch.dtype) -> Tensor:
        """Return x Aᵀ. `dtype` is the precision in which the layer multiplies."""
        if not sketch.compressed:
            return inputs.to(dtype)
        entry, key = self._entry, (version(inputs), sketch.projection, dtype)
        if entry is not None and entry[0]() is inputs and entry[1] == key:
            return entry[2]
        projected = sketch.projection.compress(inputs.to(dtype))
        self._entry = weakref.ref(inputs, self._forget), key, projected
        return projected

    def _forget(self, _: object) -> None:
        self._entry = None
