"""Micro-batches that keep the two rows of a pair together, since the loss needs both."""

from collections.abc import Mapping
from typing import Any

from flora_hf.app.tasks.preference.task import KEYS
from flora_hf.packing.micro_batches import MicroBatch
from flora_hf.packing.packer import Packer

OWN_LENGTHS = "own_lengths"  # in a packed micro-batch's inputs: the tokens of each row in its one sequence


class PairPacker(Packer):
    def split(self, model: Any, batch: Mapping[str, Any], together: int = 1) -> list[MicroBatch]:
        if KEYS not in batch:
            return super().split(model, batch, together)
        micro_batches = super().split(model, model_inputs(batch), 2)
        for rows, inputs, layout in micro_batches:
            lengths: dict[str, Any] = {OWN_LENGTHS: layout.own_lengths} if layout else {}
            inputs |= {KEYS: batch[KEYS][list(rows)]} | lengths
        return micro_batches


def model_inputs(inputs: Mapping[str, Any]) -> dict[str, Any]:
    return {name: values for name, values in inputs.items() if name not in (KEYS, OWN_LENGTHS)}
