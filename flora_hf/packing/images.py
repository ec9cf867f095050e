"""The images of a batch. They are decoded only when their micro-batch is about to run."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import torch
from torch import Tensor

from flora_hf.packing.division import PlacedImage, TokenRow
from flora_hf.packing.layout import Layout

IMAGES = "images"  # in a batch: its `BatchImages`


class ImageInputs(Protocol):
    """What a model needs for images, beside their tokens."""

    def pixel_inputs(self, sources: Sequence[Any]) -> dict[str, Tensor]:
        """The model's arguments for these images, which its rows have in this order."""

    def token_types(self, ids: Tensor) -> dict[str, Tensor]:
        """The arguments, if the model has any, that say which of these tokens belong to an image."""

    def sample(self, seed: int) -> TokenRow:
        """The tokens of a small image, for a probe."""


@dataclass(frozen=True)  # the Trainer would look inside a tuple
class BatchImages:
    maker: ImageInputs
    by_row: Sequence[Sequence[PlacedImage]]
    layout: Layout | None = None  # if the rows are packed

    def inputs(self, model: Any, ids: Tensor) -> dict[str, Tensor]:
        """The model's further arguments for the tokens `ids`. A shared start has its images only once."""
        shared = [row.shared for row in self.layout.rows] if self.layout else [0] * len(self.by_row)
        own = [one.source for row, start in zip(self.by_row, shared, strict=True) for one in row if one.start >= start]
        if not own:
            return {}
        pixels, types = self.maker.pixel_inputs(own), self.maker.token_types(ids)
        if not self.layout:
            return pixels | types
        # Masks are made for each row alone, so each gets its own row of types. `RowMasks` reads them from there.
        by_row = ids.new_zeros(len(self.by_row), self.layout.tokens)
        for row, keys in zip(by_row, self.layout.keys, strict=True):
            row[: len(keys)] = ids[0, keys]
        return (
            pixels
            | self.maker.token_types(by_row)
            | _positions(model, self.layout, {"input_ids": ids} | pixels | types)
        )


def with_images(model: Any, inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Put the model's arguments for a batch's images in their place, on the device of its tokens."""
    others = {name: value for name, value in inputs.items() if name != IMAGES}
    if IMAGES not in inputs:
        return others
    ids, dtype = inputs["input_ids"], getattr(model, "module", model).dtype
    made = inputs[IMAGES].inputs(model, ids.cpu())
    return others | {name: one.to(ids.device, dtype if one.is_floating_point() else None) for name, one in made.items()}


def _positions(model: Any, layout: Layout, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Some models give an image's tokens a position along each of its axes. Those too start again with each row."""
    if (owner := next((part for part in model.modules() if hasattr(type(part), "get_rope_index")), None)) is None:
        return {}
    taken = inspect.signature(owner.get_rope_index).parameters
    positions = owner.get_rope_index(**{name: value for name, value in inputs.items() if name in taken})[0]
    for row, keys, (start, end) in zip(layout.rows, layout.keys, pairwise(layout.starts), strict=True):
        first = positions[..., torch.as_tensor(keys[: row.shared])].max() + 1 if row.shared else 0
        positions[..., start:end] += first - positions[..., start].min()
    return {"position_ids": positions}
