"""A loss of the user's own, under packing. A trial shows how the losses of micro-batches add up to the batch's."""

from typing import Any, Literal

import numpy as np
import torch

from flora_hf.compat import patches
from flora_hf.packing.division import IGNORED, TokenRow
from flora_hf.packing.micro_batches import MicroBatch, pad
from flora_hf.packing.packer import Packer
from flora_hf.packing.probe import has_router_loss, tolerance_of, unchanged

Reduction = Literal["sum", "mean"]
_ROUTER_TOLERANCE = 0.05  # a balancing loss depends on which tokens share a pass


def has_own_loss(trainer: Any) -> bool:
    """That of TRL is known to be a sum, and a trial would end up in the figures that it logs."""
    method = patches.unwrapped(trainer.compute_loss)
    is_known = (getattr(method, "__module__", None) or "").startswith(("transformers.", "trl."))
    return trainer.compute_loss_func is not None or not is_known


@torch.no_grad()
def find_reduction(trainer: Any, packer: Packer, model: Any, ids: np.ndarray, counts_tokens: bool) -> Reduction:
    """Whether the loss is a sum over the tokens, or their mean. `ids` are tokens of the data.

    With `counts_tokens`, the Trainer tells the loss how many tokens an update has. Dividing by that leaves a sum.
    """
    # Few hard tokens and many easy ones, so that a mean over the rows is far from the mean over the tokens.
    hard, easy = np.resize(np.unique(ids)[::-1], 8), np.resize(ids[:2], 24)
    rows = [TokenRow(row, np.where(np.arange(len(row)) < 6, IGNORED, row)) for row in (hard, easy)]
    tokens, device = [int((row.labels != IGNORED).sum()) for row in rows], trainer.args.device
    count = torch.tensor(sum(tokens), device=device) if counts_tokens else None

    def loss_of(part: MicroBatch) -> float:
        inputs = {name: value.to(device) for name, value in part.inputs.items()} | {"use_cache": False}
        with part.attention(), trainer.compute_loss_context_manager():
            return float(trainer.compute_loss(model, inputs, num_items_in_batch=count))

    with unchanged(model, device):
        model.eval()
        batch = pad(rows, masks=True)
        expected, *apart = (loss_of(MicroBatch.of_batch(each)) for each in (batch, *(pad([row]) for row in rows)))
        divided = [(loss_of(part), sum(tokens[row] for row in part.rows)) for part in packer.split(model, batch)]
        plain = trainer.accelerator.unwrap_model(model)
        with trainer.accelerator.autocast():
            tolerance = _ROUTER_TOLERANCE if has_router_loss(plain) else min(tolerance_of(plain, device), 0.03)
    ways = [list(zip(apart, tokens, strict=True)), divided]
    totals: dict[Reduction, list[float]] = {
        "sum": [sum(loss for loss, _ in way) for way in ways],
        "mean": [sum(loss * own for loss, own in way) / sum(tokens) for way in ways],
    }
    for reduction, found in totals.items():
        if np.allclose(found, expected, rtol=tolerance, atol=0):
            return reduction
    raise ValueError(
        f"{type(trainer).__name__}'s own loss is neither a sum nor a mean over the learned tokens, so packing would "
        "change it. Reduce it in one of those two ways, or leave packing out."
    )
