"""Attention with dropout on the CPU, which has no fused kernel for it.

There torch keeps three tensors of tokens × tokens floats: the probabilities, the dropout's noise and their product.
We keep the probabilities and a mask of bytes. The output and the generator's state stay the same, bit for bit.
"""

from typing import Any

import torch
from torch import Tensor

from flora_hf.compat.tensors import safe_softmax
from flora_hf.lean.precision import product_dtype


def attend(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    dropout_p: float,
    attn_mask: Tensor | None = None,
    is_causal: bool = False,
    scale: float | None = None,
) -> Tensor:
    """Compute `scaled_dot_product_attention` in the same steps as torch's math kernel."""
    dtype = product_dtype(query, "cpu")
    query, key, value = (part.to(dtype).to(torch.promote_types(dtype, torch.float32)) for part in (query, key, value))
    root = (query.shape[-1] ** -0.5 if scale is None else scale) ** 0.5
    if is_causal:
        attn_mask = torch.ones(query.shape[-2], key.shape[-2], dtype=torch.bool).tril_()
    with torch.autocast("cpu", enabled=False):
        scores = (query * root) @ (key.mT * root) if root != 1 else query @ key.mT
        if attn_mask is not None:
            scores += torch.where(attn_mask, 0.0, -torch.inf) if attn_mask.dtype == torch.bool else attn_mask.to(dtype)
        # The safe softmax gives zeros for a query that may see no key, at the price of three more passes.
        softmax = torch.softmax if attn_mask is None or is_causal else safe_softmax
        # Where one layer makes queries, keys and values, a view of the values would keep all three alive.
        return _DroppedProduct.apply(softmax(scores, -1), value.contiguous(), dropout_p).to(dtype)


class _DroppedProduct(torch.autograd.Function):
    """Computes `dropout(probabilities) @ values`, and saves the dropout's mask as bytes."""

    @staticmethod
    def forward(ctx: Any, probabilities: Tensor, values: Tensor, dropout: float) -> Tensor:
        kept = torch.empty_like(probabilities, dtype=torch.uint8).bernoulli_(1 - dropout)
        ctx.save_for_backward(probabilities, values, kept)
        ctx.keep_probability = 1 - dropout
        return kept.to(probabilities.dtype).div_(ctx.keep_probability).mul_(probabilities) @ values

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor, Tensor, None]:
        probabilities, values, kept = ctx.saved_tensors
        kept, deltas = kept.to(probabilities.dtype), deltas / ctx.keep_probability
        probability_gradients = (deltas @ values.mT).mul_(kept)
        # A second derivative would need `kept` as it is.
        dropped = kept * probabilities if torch.is_grad_enabled() else kept.mul_(probabilities)
        return probability_gradients, dropped.mT @ deltas, None
