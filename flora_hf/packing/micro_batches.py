"""From a padded batch to its rows, and from rows to the model's inputs for one micro-batch."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flora_hf.packing.attention import attending_within_rows
from flora_hf.packing.division import IGNORED, TokenRow
from flora_hf.packing.images import IMAGES, BatchImages, ImageInputs
from flora_hf.packing.layout import Layout

# In a batch: for each name, one value for each example. An example of several rows stays in one micro-batch.
EXTRAS = "extras"
OWN_LENGTHS = "own_lengths"  # beside the extras of a packed micro-batch: the tokens of each row in its one sequence
_KEYS = {"input_ids", "attention_mask", "labels"}


class MicroBatch(NamedTuple):
    """The model takes `inputs`, inside `attention()` for both its forward and its backward pass."""

    rows: Sequence[int]  # their places in the batch
    inputs: dict[str, Any]
    layout: Layout | None = None  # None if the rows are padded

    @classmethod
    def of_batch(cls, batch: dict[str, Tensor]) -> "MicroBatch":
        """A padded batch as it is."""
        return cls(range(len(batch["labels"])), batch)

    @classmethod
    def padded(
        cls, places: Sequence[int], rows: Sequence[TokenRow], masks: bool, maker: ImageInputs | None
    ) -> "MicroBatch":
        images = {IMAGES: BatchImages(maker, [row.images for row in rows])} if maker else {}
        return cls(places, {**pad(rows, masks), **images})

    @classmethod
    def packed(
        cls, places: Sequence[int], rows: Sequence[TokenRow], layout: Layout, maker: ImageInputs | None
    ) -> "MicroBatch":
        inputs = pack(rows, layout)
        if not (maker and any(row.images for row in rows)):
            return cls(places, inputs, layout)
        layout = Layout(layout.rows, has_images=True, has_token_types=bool(maker.token_types(inputs["input_ids"])))
        return cls(places, {**inputs, IMAGES: BatchImages(maker, [row.images for row in rows], layout)}, layout)

    def attention(self) -> AbstractContextManager[Any]:
        return nullcontext() if self.layout is None else attending_within_rows(self.layout)

    def with_extras(self, extras: Mapping[str, Tensor], rows_per_example: int) -> "MicroBatch":
        """Add its own examples' part of the batch's `extras`."""
        examples = [row // rows_per_example for row in self.rows[::rows_per_example]]
        own: dict[str, Any] = {EXTRAS: {name: values[examples] for name, values in extras.items()}}
        return self._replace(inputs=self.inputs | own | ({OWN_LENGTHS: self.layout.own_lengths} if self.layout else {}))


def model_inputs(inputs: Mapping[str, Any]) -> dict[str, Any]:
    return {name: values for name, values in inputs.items() if name not in (EXTRAS, OWN_LENGTHS)}


def next_labels(labels: Tensor) -> Tensor:
    """The label that a decoder predicts at each position of (rows, tokens)."""
    return torch.nn.functional.pad(labels[:, 1:], (0, 1), value=IGNORED)


def sum_by_row(values: Tensor, own_lengths: list[int] | None) -> Tensor:
    """Add up `values`, which has the shape of the labels, over each row's tokens. Packed rows have `own_lengths`."""
    return values.sum(1) if own_lengths is None else torch.stack([own.sum() for own in values[0].split(own_lengths)])


def rows_of(batch: Mapping[str, Any]) -> list[TokenRow]:
    batch = model_inputs(batch)
    images = batch.pop(IMAGES).by_row if isinstance(batch.get(IMAGES), BatchImages) else None
    shape = getattr(batch.get("input_ids"), "shape", ())
    if not {"labels"} < batch.keys() <= _KEYS or len(shape) != 2 or any(t.shape != shape for t in batch.values()):
        found = ", ".join(f"{name} {tuple(getattr(value, 'shape', ()))}" for name, value in batch.items())
        raise ValueError(
            "Packing takes batches of input_ids, labels and attention_mask, all of one shape, but the collator gives "
            f"{found}. Use a collator that only pads, or train without packing."
        )
    ids, labels = (batch[name].cpu().numpy() for name in ("input_ids", "labels"))
    is_token = batch["attention_mask"].bool().cpu().numpy() if "attention_mask" in batch else np.ones(shape, bool)
    is_token[:, 0] |= ~is_token.any(1)  # even an empty row needs a token
    images = images or [()] * len(ids)
    return [TokenRow(ids[row, kept], labels[row, kept], images[row]) for row, kept in enumerate(is_token)]


def pack(rows: Sequence[TokenRow], layout: Layout) -> dict[str, Tensor]:
    own = [(row, placed.shared) for row, placed in zip(rows, layout.rows, strict=True)]
    columns = {
        "input_ids": np.concatenate([row.input_ids[shared:] for row, shared in own]),
        "labels": np.concatenate([row.labels[shared:] for row, shared in own]),
        "position_ids": np.concatenate([np.arange(shared, len(row.input_ids)) for row, shared in own]),
        # Without a mask, transformers would wait for the device to look for rows in the positions.
        "attention_mask": np.ones(layout.tokens),
    }
    columns["labels"][layout.starts[:-1]] = IGNORED  # or the end of the row before would learn to predict it
    return {name: torch.tensor(values[None], dtype=torch.long) for name, values in columns.items()}


def pad(rows: Sequence[TokenRow], masks: bool = False) -> dict[str, Tensor]:
    """Pad on the right, where no token sees the padding. So any token will do, and attention is faster unmasked."""
    longest = max(len(row.input_ids) for row in rows)
    ends = [(0, longest - len(row.input_ids)) for row in rows]
    columns = {
        "input_ids": [np.pad(row.input_ids, end, "edge") for row, end in zip(rows, ends, strict=True)],
        "labels": [np.pad(row.labels, end, constant_values=IGNORED) for row, end in zip(rows, ends, strict=True)],
        "attention_mask": [np.arange(longest) < (len(row.input_ids) if masks else longest) for row in rows],
    }
    return {name: torch.tensor(np.stack(values), dtype=torch.long) for name, values in columns.items()}
