"""An output head and its cross-entropy in one step, a few tokens at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from flora_hf.optim.layout import add_product_, sum_dtype

# Each chunk reads the whole head twice, so smaller ones would be bound by memory traffic.
CHUNK_TOKENS = 256


class HeadGradient(NamedTuple):
    """Where the head's gradient goes: `total(ctx) += δᵀ project(x, dtype)`."""

    project: Callable[[Tensor, torch.dtype], Tensor]
    total: Callable[[Any], Tensor | None]  # None if this backward pass does not ask for the function's second input


class ChunkedCrossEntropy(torch.autograd.Function):
    """The summed cross-entropy of `linear(hidden, weight, bias)`, with the head multiplying in `dtype`.

    The forward pass already takes the gradients, so no logit is computed twice. For the head it keeps the smaller of
    δ (tokens × vocabulary) and δᵀ (x Aᵀ) (vocabulary × rank), until the backward pass brings the loss's scale.
    """

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        labels: Tensor,
        ignore_index: int,
        head: HeadGradient,
        dtype: torch.dtype,
    ) -> Tensor:
        with torch.autocast(hidden.device.type, enabled=False):
            projected = head.project(hidden, dtype).reshape(len(labels), -1)
            tokens, matrix = hidden.reshape(len(labels), -1).to(dtype), weight.to(dtype)
            offset = None if bias is None else bias.to(dtype)
            loss = hidden.new_zeros((), dtype=sum_dtype(matrix))
            token_gradients = torch.empty_like(tokens)
            bias_gradient = None if bias is None else loss.new_zeros(bias.shape)
            product = loss.new_zeros(len(weight), projected.shape[1]) if len(labels) > projected.shape[1] else None
            kept = []
            for start in range(0, len(labels), CHUNK_TOKENS):
                rows = slice(start, start + CHUNK_TOKENS)
                deltas = nn.functional.linear(tokens[rows], matrix, offset).to(loss.dtype)
                loss += _cross_entropy_(deltas, labels[rows], ignore_index)
                if bias_gradient is not None:
                    bias_gradient += deltas.sum(0)
                deltas = deltas.to(dtype)
                torch.mm(deltas, matrix, out=token_gradients[rows])
                if product is None:
                    kept.append(deltas)
                else:
                    add_product_(product, deltas, projected[rows])
                del deltas
        ctx.head, ctx.shape = head, hidden.shape
        ctx.save_for_backward(token_gradients, bias_gradient, product, projected if kept else None, *kept)
        return loss

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        token_gradients, bias_gradient, product, projected, *kept = ctx.saved_tensors
        if bias_gradient is not None:
            bias_gradient = bias_gradient * scale
        if (total := ctx.head.total(ctx)) is not None:
            if product is not None:
                total.addcmul_(product, scale)
            else:
                for deltas, inputs in zip(kept, projected.split(CHUNK_TOKENS), strict=True):
                    add_product_(total, deltas, (inputs.to(scale.dtype) * scale).to(inputs.dtype))
        return (token_gradients.to(scale.dtype) * scale).view(ctx.shape), None, bias_gradient, None, None, None, None


def _cross_entropy_(logits: Tensor, labels: Tensor, ignore_index: int) -> Tensor:
    """Return the summed loss, and turn `logits` into its gradient."""
    counted = (labels != ignore_index).unsqueeze(1)
    targets = labels.unsqueeze(1) * counted
    logits.sub_(logits.amax(1, keepdim=True))
    chosen = logits.gather(1, targets)
    total = logits.exp_().sum(1, keepdim=True)
    logits.mul_(counted / total).scatter_add_(1, targets, -counted.to(logits.dtype))
    return torch.where(counted, total.log() - chosen, 0).sum()
