"""Padding rows into batches. The mask follows from the lengths, since GPT-2 pads with its end-of-text token."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from flora_hf.packing.division import IGNORED


def padding_id(tokenizer: Any) -> int:
    return next(token for token in (tokenizer.pad_token_id, tokenizer.eos_token_id, 0) if token is not None)


def pad_inputs(rows: list[list[int]], padding: int, side: Literal["left", "right"]) -> dict[str, Tensor]:
    ids = [torch.tensor(row) for row in rows]
    return {
        "input_ids": pad_sequence(ids, True, padding, side),
        "attention_mask": pad_sequence([torch.ones_like(row) for row in ids], True, 0, side),
    }


@dataclass
class Collator:
    """Pads `input_ids` and `labels` on the right."""

    padding: int  # the id of the padding token

    def __call__(self, rows: list[dict[str, Any]]) -> dict[str, Tensor]:
        labels = pad_sequence([torch.tensor(row["labels"]) for row in rows], True, IGNORED)
        return {**pad_inputs([row["input_ids"] for row in rows], self.padding, "right"), "labels": labels}
