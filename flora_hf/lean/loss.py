"""An output head and its cross-entropy in one step, a few tokens at a time, and only for tokens with a label."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from flora_hf.compat.tensors import FakeTensor, only_memory_counts
from flora_hf.optim.layout import add_product_, sum_dtype

# Each chunk reads the whole head twice, so small ones are bound by memory traffic.
# Within these bounds, a chunk's logits have a quarter of the head's entries.
FEWEST_CHUNK_TOKENS, CHUNK_TOKENS = 128, 256
# Rather than keep more than this for the head's gradient, the backward pass computes the logits again,
MOST_KEPT_BYTES = 2**29
# in blocks of this many tokens and words.
BLOCK = (2048, 4096)


class HeadGradient(NamedTuple):
    """Where the head's gradient goes: `total(ctx) += δᵀ project(x, dtype)`."""

    project: Callable[[Tensor, torch.dtype], Tensor]
    total: Callable[[Any], Tensor | None]  # None if this backward pass does not ask for the function's second input
    is_returned: bool = False  # whether autograd gets the total as the weight's gradient


def dense_gradient(weight: Tensor) -> HeadGradient:
    """The gradient takes autograd's usual way, where hooks see it."""

    def total(ctx: Any) -> Tensor | None:
        return weight.new_zeros(weight.shape, dtype=sum_dtype(weight)) if ctx.needs_input_grad[1] else None

    return HeadGradient(Tensor.to, total, is_returned=True)


class ChunkedCrossEntropy(torch.autograd.Function):
    """The summed cross-entropy of `linear(hidden, weight, bias)`, with the head multiplying in `dtype`.

    As a rule the forward pass already takes the gradients, so no logit is computed twice. For the head it keeps the
    smaller of δ (tokens × vocabulary) and δᵀ (x Aᵀ) (vocabulary × rank), until the backward pass brings the loss's
    scale. If both are large, or in fp16, where δ would vanish without that scale, the backward pass takes them.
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
            projected = head.project(hidden, dtype).to(dtype).reshape(len(labels), -1)
            tokens, rows = hidden.reshape(len(labels), -1), _counted_rows(labels, ignore_index)
            layer = _Head(weight.to(dtype), None if bias is None else bias.to(dtype))
            delta_bytes, product_bytes = len(rows) * dtype.itemsize, projected.shape[1] * sum_dtype(weight).itemsize
            ctx.is_late = dtype == torch.float16 or len(weight) * min(delta_bytes, product_bytes) > MOST_KEPT_BYTES
            if ctx.is_late:
                loss, normalisers, chosen = _loss_alone(layer, tokens, labels, rows)
                ctx.save_for_backward(weight, bias, tokens, projected, labels, rows, normalisers, chosen)
            else:
                loss, *kept = _loss_and_gradients(layer, tokens, projected, labels, rows, product_bytes < delta_bytes)
                ctx.save_for_backward(*kept)
        ctx.head, ctx.shape = head, hidden.shape
        return loss

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        finish: Any = _late_gradients if ctx.is_late else _scaled_gradients
        total = ctx.head.total(ctx)
        with torch.autocast(scale.device.type, enabled=False):
            token_gradients, bias_gradient = finish(total, scale, *ctx.saved_tensors)
        return (
            token_gradients.view(ctx.shape),
            total if ctx.head.is_returned else None,
            bias_gradient,
            None,
            None,
            None,
            None,
        )


class _Head(NamedTuple):
    matrix: Tensor
    offset: Tensor | None

    def logits(self, tokens: Tensor) -> Tensor:
        """In at least fp32."""
        return nn.functional.linear(tokens.to(self.matrix.dtype), *self).to(sum_dtype(self.matrix))

    def chunks(self, rows: Tensor) -> tuple[Tensor, ...]:
        size = min(CHUNK_TOKENS, max(FEWEST_CHUNK_TOKENS, self.matrix.shape[1] // 4))
        return rows.tensor_split(max(1, -(-len(rows) // size)))


def _rounds(rounds: Iterable[Any], tokens: Tensor) -> Iterable[Any]:
    """Of a loop that leaves nothing large behind. For the planner, two take as much memory as all."""
    return islice(rounds, 2 if only_memory_counts(tokens) else None)


def _counted_rows(labels: Tensor, ignore_index: int) -> Tensor:
    """The one wait on the device in a forward pass. Labels without values all count."""
    if labels.is_meta or isinstance(labels, FakeTensor):
        return torch.arange(len(labels), device=labels.device)
    return (labels != ignore_index).nonzero().squeeze(1)


def _loss_and_gradients(
    head: _Head, tokens: Tensor, projected: Tensor, labels: Tensor, rows: Tensor, multiplies_out: bool
) -> tuple[Any, ...]:
    """The loss, and then the arguments of `_scaled_gradients`."""
    matrix = head.matrix
    loss = tokens.new_zeros((), dtype=sum_dtype(matrix))
    token_gradients = tokens.new_zeros(tokens.shape, dtype=matrix.dtype)
    bias_gradient = None if head.offset is None else loss.new_zeros(len(matrix))
    product = loss.new_zeros(len(matrix), projected.shape[1]) if multiplies_out else None
    factors: list[Tensor] = []
    for chunk in _rounds(head.chunks(rows), tokens) if multiplies_out else head.chunks(rows):
        deltas, targets = head.logits(tokens[chunk]), labels[chunk].unsqueeze(1)
        chosen = torch.log_softmax(deltas, 1, out=deltas).gather(1, targets)
        loss -= chosen.sum()
        deltas.exp_().scatter_(1, targets, chosen.expm1_())
        if bias_gradient is not None:
            bias_gradient += deltas.sum(0)
        deltas = deltas.to(matrix.dtype)
        token_gradients.index_copy_(0, chunk, deltas @ matrix)
        if product is None:
            factors += deltas, projected[chunk]
        else:
            add_product_(product, deltas, projected[chunk])
        del deltas
    return loss, token_gradients, bias_gradient, product, *factors


def _scaled_gradients(
    total: Tensor | None,
    scale: Tensor,
    token_gradients: Tensor,
    bias_gradient: Tensor | None,
    product: Tensor | None,
    *factors: Tensor,
) -> tuple[Tensor, Tensor | None]:
    if total is not None:
        if product is not None:
            total.addcmul_(product, scale)
        for deltas, inputs in zip(factors[::2], factors[1::2], strict=True):
            add_product_(total, deltas, _times(inputs, scale))
    return _times(token_gradients, scale), None if bias_gradient is None else bias_gradient * scale


def _times(values: Tensor, scale: Tensor) -> Tensor:
    """Rounded once. With no axis, the scale itself would be rounded to the dtype of `values`."""
    return torch.mul(values, scale.view(1), out=torch.empty_like(values))


def _loss_alone(head: _Head, tokens: Tensor, labels: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The loss, and for each of `rows` the log of the softmax's denominator and of the label's probability."""
    normalisers, chosen = (tokens.new_zeros(len(rows), 1, dtype=sum_dtype(head.matrix)) for _ in range(2))
    for chunk, normaliser, own in _rounds(zip(*map(head.chunks, (rows, normalisers, chosen)), strict=True), tokens):
        logits, targets = head.logits(tokens[chunk]), labels[chunk].unsqueeze(1)
        torch.gather(logits, 1, targets, out=normaliser)
        normaliser -= torch.gather(torch.log_softmax(logits, 1, out=logits), 1, targets, out=own)
        del logits
    return chosen.neg().sum(), normalisers, chosen


def _late_gradients(
    total: Tensor | None,
    scale: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    tokens: Tensor,
    projected: Tensor,
    labels: Tensor,
    rows: Tensor,
    normalisers: Tensor,
    chosen: Tensor,
) -> tuple[Tensor, Tensor | None]:
    """Blocks are wide in tokens, so that the head and its gradient are read few times."""
    dtype, (height, width) = projected.dtype, BLOCK
    token_gradients, own_deltas = torch.zeros_like(tokens), chosen.expm1()
    bias_gradient = None if bias is None else scale.new_zeros(len(bias))
    for first in _rounds(range(0, len(rows), height), tokens):
        chunk, normaliser, own = (part[first : first + height] for part in (rows, normalisers, own_deltas))
        inputs, sketched, targets = tokens[chunk].to(dtype), projected[chunk], labels[chunk].unsqueeze(1)
        gradients = scale.new_zeros(inputs.shape)
        for start in _rounds(range(0, len(weight), width), tokens):
            words = slice(start, start + width)
            block = _Head(weight[words].to(dtype), None if bias is None else bias[words].to(dtype))
            deltas = block.logits(inputs).sub_(normaliser).exp_()
            # The label's own entry comes from the forward pass: near 1, a logit that rounds otherwise would spoil it.
            local = targets - start
            places = local.clamp(0, deltas.shape[1] - 1)
            deltas.scatter_(1, places, torch.where(places == local, own, deltas.gather(1, places))).mul_(scale)
            if bias_gradient is not None:
                bias_gradient[words] += deltas.sum(0)
            deltas = deltas.to(dtype)
            gradients += deltas @ block.matrix
            if total is not None:
                add_product_(total[words], deltas, sketched)
            del deltas
        token_gradients.index_copy_(0, chunk, gradients.to(tokens.dtype))
    return token_gradients, bias_gradient
