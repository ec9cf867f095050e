"""Turns batches into micro-batches, in the best way that is exact for the model."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from flora_hf.messages import logger
from flora_hf.packing.division import Division, PaddedDivision, TokenRow, shareable_starts
from flora_hf.packing.image_probe import with_image_obstacles
from flora_hf.packing.images import IMAGES, ImageInputs
from flora_hf.packing.lengths import most_packed_tokens, rope_scaling_of
from flora_hf.packing.micro_batches import EXTRAS, MicroBatch, rows_of
from flora_hf.packing.probe import Obstacles, find_obstacles, has_router_loss

# CUDA's kernel needs a copy of the shared keys and values for each row, though only of one layer at a time.
SHARED_COST_ON_CUDA = 1 / 8


class Packer:
    """Makes micro-batches of at most `capacity` tokens. All of the accelerator's processes must call it together."""

    def __init__(self, accelerator: Any, capacity: int, share_starts: bool) -> None:
        self._accelerator, self.capacity, self._share_starts = accelerator, capacity, share_starts
        self._probed: tuple[Any, Obstacles] | None = None

    def split(self, model: Any, batch: Mapping[str, Any]) -> list[MicroBatch]:
        rows = rows_of(batch)
        maker = batch[IMAGES].maker if IMAGES in batch else None
        if not (extras := batch.get(EXTRAS)):
            return self._split(model, rows, 1, maker)
        together = len(rows) // len(next(iter(extras.values())))
        return [micro_batch.with_extras(extras, together) for micro_batch in self._split(model, rows, together, maker)]

    def _split(self, model: Any, rows: list[TokenRow], together: int, maker: ImageInputs | None) -> list[MicroBatch]:
        """Every `together` rows in turn stay side by side in one micro-batch."""
        obstacles, lengths = self._obstacles(model, rows, maker), [len(row.input_ids) for row in rows]
        plain = self._accelerator.unwrap_model(model)
        masks = bool(obstacles.to_padding) or has_router_loss(plain)
        padded = np.reshape(lengths, (-1, together)).max(1).repeat(together).tolist()
        kinds = [rope_scaling_of(plain.config, length) for length in padded]
        if obstacles.to_packing:
            groups = self._groups(PaddedDivision(padded), 0 if obstacles.to_padding else self.capacity, together, kinds)
            return [MicroBatch.padded(group, [rows[row] for row in group], masks, maker) for group in groups]
        shareable = shareable_starts(rows) if self._share_starts and not obstacles.to_sharing else None
        division = Division(lengths, shareable, SHARED_COST_ON_CUDA * (self._accelerator.device.type == "cuda"))
        limit, micro_batches = most_packed_tokens(plain.config) or sys.maxsize, []
        for group in self._groups(division, min(self.capacity, limit), together, kinds):
            own, layout = [rows[row] for row in group], division.layout(group)
            is_too_long = layout.tokens > limit and len(group) > 1  # only rows that must stay side by side can be
            micro_batches.append(
                MicroBatch.padded(group, own, masks, maker)
                if is_too_long
                else MicroBatch.packed(group, own, layout, maker)
            )
        return micro_batches

    def _groups(self, division: Division, capacity: int, together: int, kinds: Sequence[Any]) -> list[list[int]]:
        """Sharded weights need every process in every pass, so all make as many as the one that needs the most."""
        groups, accelerator = division.groups(capacity, 1, together, kinds), self._accelerator
        if accelerator.num_processes == 1:
            return groups
        most = int(accelerator.gather(torch.tensor([len(groups)], device=accelerator.device)).max())
        return groups if most == len(groups) else division.groups(capacity, most, together, kinds)

    def _obstacles(self, model: Any, rows: Sequence[TokenRow], maker: ImageInputs | None) -> Obstacles:
        accelerator = self._accelerator
        model = accelerator.unwrap_model(model)
        if self._probed is None or self._probed[0] is not model:
            ids = np.concatenate([_text_of(row) for row in rows])
            with accelerator.autocast():
                found = find_obstacles(model, ids, accelerator.device)
                found = with_image_obstacles(found, model, maker, ids, accelerator.device) if maker else found
            self._probed = model, found
            if accelerator.is_main_process:
                self._report(self._probed[1])
        return self._probed[1]

    def _report(self, obstacles: Obstacles) -> None:
        size = f"Micro-batches hold up to {self.capacity:,} tokens"
        if obstacles.to_padding:
            logger.warning(f"Each row is a micro-batch, since {obstacles.to_packing}, and {obstacles.to_padding}.")
        elif obstacles.to_packing:
            logger.warning(f"{size}. The model gets padded groups of like length, since {obstacles.to_packing}.")
        elif self._share_starts and obstacles.to_sharing:
            logger.warning(f"{size}, packed. A common start is computed for each row, since {obstacles.to_sharing}.")
        else:
            logger.info(f"{size}, packed.{' A start that rows have in common is computed once.' * self._share_starts}")


def _text_of(row: TokenRow) -> np.ndarray:
    return np.delete(row.input_ids, [place for image in row.images for place in range(image.start, image.end)])
