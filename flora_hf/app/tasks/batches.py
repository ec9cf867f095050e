"""Padding rows into batches. The mask follows from the lengths, since GPT-2 pads with its end-of-text token."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from flora_hf.app.tasks.images import Images
from flora_hf.packing.division import IGNORED
from flora_hf.packing.images import IMAGES
from flora_hf.packing.micro_batches import EXTRAS

ROW_FIELDS = ("input_ids", "labels"), ("rejected_ids", "rejected_labels")  # of each row that an example may have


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
    """Pads `input_ids` and `labels` on the right. A pair gives two rows in turn."""

    padding: int  # the id of the padding token
    extras: tuple[str, ...] = ()  # the fields of an example that go with it. General text has none
    images: Images | None = None  # if the run has any

    def __call__(self, examples: list[dict[str, Any]]) -> dict[str, Any]:
        rows = [(one[ids], one[labels]) for one in examples for ids, labels in ROW_FIELDS if len(one.get(ids, ()))]
        batch: dict[str, Any] = pad_inputs([ids for ids, _ in rows], self.padding, "right")
        batch["labels"] = pad_sequence([torch.tensor(labels) for _, labels in rows], True, IGNORED)
        if self.images:
            sides = (one for one in examples for ids, _ in ROW_FIELDS if len(one.get(ids, ())))
            batch[IMAGES] = self.images.of_batch([one.get("images") or () for one in sides])
        extras = {name: torch.tensor([one[name] for one in examples]) for name in self.extras if name in examples[0]}
        return batch | ({EXTRAS: extras} if extras else {})
