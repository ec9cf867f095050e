"""The chunked loss: from hidden states to each label's log-probability, without ever holding all the logits."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from flora_hf.compat.tensors import FakeTensor, cast_to_reuse, only_memory_counts
from flora_hf.lean import fused_loss
from flora_hf.lean.transform import Transform, times_slope_
from flora_hf.optim.fusion import fused
from flora_hf.optim.layout import add_product_, sum_dtype

# Each chunk reads all of the head, so small chunks are bound by memory traffic.
# Within these bounds, a chunk's logits have a quarter of the head's entries.
FEWEST_CHUNK_TOKENS, CHUNK_TOKENS = 128, 256
# Rather than keep more than this for the head's gradient, the backward pass of a sum computes the logits again,
MOST_KEPT_BYTES = 2**29
# in blocks of this many tokens and vocabulary entries.
BLOCK = (2048, 4096)


class HeadGradient(NamedTuple):
    """Where the head's gradient goes: `total(ctx) += δᵀ project(x, dtype)`."""

    project: Callable[[Tensor, torch.dtype], Tensor]
    total: Callable[[Any], Tensor | None]  # None if this backward pass does not ask for the function's second input
    is_returned: bool = False  # whether autograd gets the total as the weight's gradient


def dense_gradient(weight: Tensor) -> HeadGradient:
    """Give the gradient to autograd as usual, so that hooks on the weight see it."""

    def total(ctx: Any) -> Tensor | None:
        return weight.new_zeros(weight.shape, dtype=sum_dtype(weight)) if ctx.needs_input_grad[1] else None

    return HeadGradient(Tensor.to, total, is_returned=True)


class Head(NamedTuple):
    """An output head that multiplies in `dtype`. `transform` then changes each logit, as a scale or a cap does."""

    weight: Tensor
    bias: Tensor | None
    dtype: torch.dtype
    gradient: HeadGradient
    transform: Transform = Transform()

    def cast(self) -> "Head":
        """The same head with its weights in `dtype`."""
        bias = None if self.bias is None else self.bias.to(self.dtype)
        return self._replace(weight=cast_to_reuse(self.weight, self.dtype), bias=bias)

    def products(self, tokens: Tensor) -> Tensor:
        """The logits before `transform`, in `dtype`. The head must have been cast."""
        return nn.functional.linear(tokens.to(self.dtype), self.weight, self.bias)


class TokenLogProbs(NamedTuple):
    of_labels: Tensor
    entropy: Tensor | None = None


def label_log_probs(
    hidden: Tensor,
    labels: Tensor,
    head: Head | Callable[[Tensor], Tensor],
    ignore_index: int = -100,
    summed: bool = False,
    known: TokenLogProbs | None = None,
) -> TokenLogProbs:
    """Return each label's log-probability, computed a few tokens at a time, and only for tokens that have a label.

    Args:
        hidden: The head's inputs, (..., width).
        labels: One for each token of `hidden`, as a vector. The result has this shape, and is 0 at `ignore_index`.
        head: A `Head`; or, where no gradient is needed, any function from (tokens, width) to their logits.
        ignore_index: The label of a token that does not count.
        summed: Return the sum over all tokens. That spares the backward pass from computing the logits again.
        known: The result, if other code has computed it for every token. It is returned with our backward pass,
            which then differentiates its entropy too.
    """
    if not isinstance(head, Head):
        result = TokenLogProbs(_log_probs(head, hidden.flatten(0, -2), labels, _counted_rows(labels, ignore_index)))
    elif summed and known is None:
        return TokenLogProbs(_Summed.apply(hidden, head.weight, head.bias, labels, ignore_index, head))
    else:
        result = TokenLogProbs(*_PerToken.apply(hidden, head.weight, head.bias, labels, ignore_index, head, known))
    return result._replace(of_labels=result.of_labels.sum()) if summed else result


class _Summed(torch.autograd.Function):
    """The sum of the log-probabilities.

    Every token's gradient has the same scale, so the forward pass can already take the gradients. For the head it keeps
    the smaller of δ (tokens × vocabulary) and δᵀ (x Aᵀ) (vocabulary × rank), until the backward pass brings the scale.
    If both are large, or in fp16, where δ would underflow without that scale, the backward pass takes them.
    """

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, ignore_index: int, head: Head
    ) -> Tensor:
        with torch.autocast(hidden.device.type, enabled=False):
            dtype, cast = head.dtype, head.cast()
            projected = head.gradient.project(hidden, dtype).to(dtype).reshape(len(labels), -1)
            tokens, rows = hidden.reshape(len(labels), -1), _counted_rows(labels, ignore_index)
            delta_bytes, product_bytes = len(rows) * dtype.itemsize, projected.shape[1] * sum_dtype(weight).itemsize
            ctx.is_late = dtype == torch.float16 or len(weight) * min(delta_bytes, product_bytes) > MOST_KEPT_BYTES
            if ctx.is_late:
                normalisers, chosen = _log_softmax_parts(cast, tokens, labels, rows, sum_dtype(cast.weight))
                result = chosen.sum()
                ctx.save_for_backward(weight, bias, tokens, projected, labels, rows, normalisers, chosen)
            else:
                result, *kept = _sum_and_gradients(cast, tokens, projected, labels, rows, product_bytes < delta_bytes)
                ctx.save_for_backward(*kept)
        ctx.head, ctx.shape = head, hidden.shape
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        finish: Any = partial(_late_gradients, ctx.head) if ctx.is_late else _scaled_gradients
        total = ctx.head.gradient.total(ctx)
        with torch.autocast(scale.device.type, enabled=False):
            # δ is the cross-entropy's gradient, p − onehot, hence the minus.
            token_gradients, bias_gradient = finish(total, -scale, *ctx.saved_tensors)
        weight_gradient = total if ctx.head.gradient.is_returned else None
        return token_gradients.view(ctx.shape), weight_gradient, bias_gradient, None, None, None


class _PerToken(torch.autograd.Function):
    """Each token's log-probability. Each may get another gradient, so the backward pass computes the logits again."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, *options: Any) -> Any:
        ignore_index, ctx.head, known = options
        rows = torch.arange(len(labels), device=labels.device) if known else _counted_rows(labels, ignore_index)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(hidden, weight, labels, rows)  # the weight too, so that autograd notices a change to it
        with torch.autocast(hidden.device.type, enabled=False):
            return (*known,) if known else (_log_probs(ctx.head.cast(), hidden.flatten(0, -2), labels, rows), None)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *output_gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        hidden, _, labels, rows = ctx.saved_tensors
        head, tokens, total = ctx.head.cast(), hidden.flatten(0, -2), ctx.head.gradient.total(ctx)
        token_gradients = tokens.new_zeros(tokens.shape)
        bias_gradient = None if head.bias is None else tokens.new_zeros(len(head.bias), dtype=sum_dtype(head.bias))
        with torch.autocast(hidden.device.type, enabled=False):
            for chunk in _rounds(rows.split(CHUNK_TOKENS), tokens):
                inputs = tokens[chunk].to(head.dtype)
                scales = [None if gradient is None else gradient[chunk, None] for gradient in output_gradients]
                deltas = _logit_gradients(head, inputs, labels[chunk, None], *scales)
                if bias_gradient is not None:
                    bias_gradient += deltas.sum(0)
                deltas = deltas.to(head.dtype)
                token_gradients.index_copy_(0, chunk, (deltas @ head.weight).to(tokens.dtype))
                if total is not None:
                    add_product_(total, deltas, head.gradient.project(inputs, head.dtype))
                del deltas
        weight_gradient = total if head.gradient.is_returned else None
        return token_gradients.view(hidden.shape), weight_gradient, bias_gradient, None, None, None, None


def _logit_gradients(head: Head, tokens: Tensor, labels: Tensor, of_label: Any, of_entropy: Any) -> Tensor:
    """Given the gradients of log p[label] and of the entropy H, whose derivatives are onehot − p and −p (log p + H)."""
    logits, slope = head.transform.apply_with_slope_(head.products(tokens).to(sum_dtype(head.weight)))
    logs = logits.log_softmax(1)
    deltas = torch.exp(logs, out=logits)
    of_label = torch.zeros_like(logs[:, :1]) if of_label is None else of_label.to(logs.dtype)
    if of_entropy is None:
        deltas.mul_(-of_label)
    else:
        entropy = -torch.linalg.vecdot(deltas, logs).unsqueeze(1)
        deltas.mul_(logs.add_(entropy).mul_(-of_entropy).sub_(of_label))
    # The label's entry is minus the sum of the others. Written so, it keeps its digits where p is nearly 1.
    return times_slope_(deltas.scatter_(1, labels, 0.0).scatter_(1, labels, -deltas.sum(1, keepdim=True)), slope)


def _chunks(values: Tensor, width: int) -> tuple[Tensor, ...]:
    size = min(CHUNK_TOKENS, max(FEWEST_CHUNK_TOKENS, width // 4))
    return values.tensor_split(max(1, -(-len(values) // size)))


def _rounds(rounds: Iterable[Any], tokens: Tensor) -> Iterable[Any]:
    """The planner runs only two rounds of a loop that keeps nothing large, since they peak as high as all."""
    return islice(rounds, 2 if only_memory_counts(tokens) else None)


def _counted_rows(labels: Tensor, ignore_index: int) -> Tensor:
    """The tokens that have a label. This is the only wait for the device in a forward pass."""
    if labels.is_meta or isinstance(labels, FakeTensor):
        return torch.arange(len(labels), device=labels.device)
    return (labels != ignore_index).nonzero().squeeze(1)


def _sum_and_gradients(
    head: Head, tokens: Tensor, projected: Tensor, labels: Tensor, rows: Tensor, multiplies_out: bool
) -> tuple[Any, ...]:
    """Return the sum of the log-probabilities, and then the last arguments of `_scaled_gradients`."""
    matrix, chunks = head.weight, _chunks(rows, tokens.shape[1])
    result = tokens.new_zeros((), dtype=sum_dtype(matrix))
    token_gradients = tokens.new_zeros(tokens.shape, dtype=matrix.dtype)
    bias_gradient = None if head.bias is None else result.new_zeros(len(matrix))
    product = result.new_zeros(len(matrix), projected.shape[1]) if multiplies_out else None
    factors: list[Tensor] = []
    for chunk in _rounds(chunks, tokens) if multiplies_out else chunks:
        deltas, targets = head.products(tokens[chunk]), labels[chunk].unsqueeze(1)
        if both := fused(fused_loss.chosen_and_deltas, [deltas, targets], head.transform):
            chosen, deltas = both
        else:
            deltas = deltas.to(result.dtype)
            deltas, slope = head.transform.apply_with_slope_(deltas)
            chosen = torch.log_softmax(deltas, 1, out=deltas).gather(1, targets)
            times_slope_(deltas.exp_().scatter_(1, targets, chosen.expm1()), slope)
            del slope
        del both
        result += chosen.sum()
        if bias_gradient is not None:
            bias_gradient += deltas.sum(0, dtype=result.dtype)
        deltas = deltas.to(matrix.dtype)
        token_gradients.index_copy_(0, chunk, deltas @ matrix)
        if product is None:
            factors += deltas, projected[chunk]
        else:
            add_product_(product, deltas, projected[chunk])
        del deltas
    return result, token_gradients, bias_gradient, product, *factors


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
    """Multiply with a single rounding. A scale without an axis would first be rounded to the dtype of `values`."""
    return torch.mul(values, scale.view(1), out=torch.empty_like(values))


def _log_probs(head: Head | Callable[[Tensor], Tensor], tokens: Tensor, labels: Tensor, rows: Tensor) -> Tensor:
    _, chosen = _log_softmax_parts(head, tokens, labels, rows, sum_dtype(tokens))
    return chosen.new_zeros(len(labels)).index_copy_(0, rows, chosen.squeeze(1))


def _log_softmax_parts(
    head: Head | Callable[[Tensor], Tensor], tokens: Tensor, labels: Tensor, rows: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """For each of `rows`, the logarithms of the softmax's denominator and of the label's probability."""
    normalisers, chosen = (tokens.new_zeros(len(rows), 1, dtype=dtype) for _ in range(2))
    parts = (_chunks(values, tokens.shape[1]) for values in (rows, normalisers, chosen))
    multiply, transform = (head.products, head.transform) if isinstance(head, Head) else (head, Transform())
    for chunk, normaliser, own in _rounds(zip(*parts, strict=True), tokens):
        logits, targets = multiply(tokens[chunk]), labels[chunk].unsqueeze(1)
        if both := fused(fused_loss.log_softmax_parts, [logits, targets], transform):
            normaliser[:], own[:] = both
        else:
            logits = transform.apply_(logits.to(dtype))
            torch.gather(logits, 1, targets, out=normaliser)
            normaliser -= torch.gather(torch.log_softmax(logits, 1, out=logits), 1, targets, out=own)
        del logits
    return normalisers, chosen


def _late_gradients(head: Head, total: Tensor | None, scale: Tensor, *saved: Tensor) -> tuple[Tensor, Tensor | None]:
    """Blocks are wide in tokens, so that the head and its gradient are read few times."""
    weight, bias, tokens, projected, labels, rows, normalisers, chosen = saved
    dtype, (height, width) = head.dtype, BLOCK
    token_gradients, own_deltas = torch.zeros_like(tokens), chosen.expm1()
    bias_gradient = None if bias is None else scale.new_zeros(len(bias))
    for first in _rounds(range(0, len(rows), height), tokens):
        chunk, normaliser, own = (part[first : first + height] for part in (rows, normalisers, own_deltas))
        inputs, sketched, targets = tokens[chunk].to(dtype), projected[chunk], labels[chunk].unsqueeze(1)
        gradients = scale.new_zeros(inputs.shape)
        for start in _rounds(range(0, len(weight), width), tokens):
            words = slice(start, start + width)
            block = head._replace(weight=weight[words], bias=None if bias is None else bias[words]).cast()
            # The label's own entry comes from the forward pass: near 1, a logit rounded otherwise would ruin it.
            deltas, local = block.products(inputs), targets - start
            if (found := fused(fused_loss.deltas, [deltas, local, normaliser, own], scale, head.transform)) is not None:
                deltas = found
            else:
                deltas = deltas.to(normaliser.dtype)
                deltas, slope = head.transform.apply_with_slope_(deltas)
                deltas.sub_(normaliser).exp_()
                places = local.clamp(0, deltas.shape[1] - 1)
                deltas.scatter_(1, places, torch.where(places == local, own, deltas.gather(1, places))).mul_(scale)
                times_slope_(deltas, slope)
                del slope
            del found
            if bias_gradient is not None:
                bias_gradient[words] += deltas.sum(0, dtype=bias_gradient.dtype)
            deltas = deltas.to(dtype)
            gradients += deltas @ block.weight
            if total is not None:
                add_product_(total[words], deltas, sketched)
            del deltas
        token_gradients.index_copy_(0, chunk, gradients.to(tokens.dtype))
    return token_gradients, bias_gradient
