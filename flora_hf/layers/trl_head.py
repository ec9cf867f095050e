"""The fused path of a head under TRL's SFT, DPO and GRPO, which read its weight and never call it.

TRL's own forward pass gives the values. Only the backward pass is ours, as TRL's forms the head's whole gradient.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from flora_hf.compat.autograd import has_gradient_hooks
from flora_hf.layers.fused import weight_gradient_is_wanted
from flora_hf.layers.head import FusedHead
from flora_hf.lean.loss import CHUNK_TOKENS
from flora_hf.optim.layout import sum_dtype

_UNDERSTOOD = {
    "hidden", "weight", "bias", "targets", "temperature", "chunk_size", "final_logit_softcapping", "logit_scale",
    "outputs",
}  # fmt: skip


def log_probs(head: FusedHead, stock: Callable[..., Any], given: dict[str, Any]) -> Any:
    """TRL's outputs, or None if this call is for another head or uses something that we do not differentiate."""
    weight = head.sketch.weight
    if {name for name, value in given.items() if value is not None} - _UNDERSTOOD or not given.keys() >= _UNDERSTOOD:
        return None
    if given["weight"] is not weight or not weight.requires_grad or has_gradient_hooks(weight):
        return None
    if not head.active or not torch.is_grad_enabled() or torch.compiler.is_compiling():
        return None
    with torch.no_grad():
        values = stock(*given.values())
    return *_Backward.apply(given["hidden"], weight, given["bias"], head, given, values[:2]), *values[2:]


class _Backward(torch.autograd.Function):
    """Passes on each token's log-probability and entropy, and differentiates them a few tokens at a time."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Any, head: FusedHead, given: dict[str, Any], values: Any
    ) -> tuple[Tensor, Tensor | None]:
        device = hidden.device.type
        ctx.dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else hidden.dtype
        ctx.sketch, ctx.scale = head.sketch, given["logit_scale"]
        ctx.cap, ctx.temperature = given["final_logit_softcapping"], given["temperature"]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(hidden, weight, bias, given["targets"])
        return values

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *output_gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        hidden, weight, bias, targets = ctx.saved_tensors
        matrix, offset = weight.to(ctx.dtype), None if bias is None else bias.to(ctx.dtype)
        is_wanted = weight_gradient_is_wanted(ctx, 1, ctx.sketch)
        hidden_gradient = torch.empty_like(hidden)
        bias_gradient = None if bias is None else bias.new_zeros(bias.shape, dtype=sum_dtype(bias))
        for start in range(0, len(hidden), CHUNK_TOKENS):
            rows = slice(start, start + CHUNK_TOKENS)
            tokens = hidden[rows].to(ctx.dtype)
            logits = nn.functional.linear(tokens, matrix, offset).to(sum_dtype(matrix))
            scales = [
                None if gradient is None else gradient[rows, None].to(logits.dtype) for gradient in output_gradients
            ]
            deltas = _logit_gradients_(ctx, logits, targets[rows, None], *scales)
            if bias_gradient is not None:
                bias_gradient += deltas.sum(0)
            deltas = deltas.to(ctx.dtype)
            hidden_gradient[rows] = deltas @ matrix
            if is_wanted:
                ctx.sketch.add_product(deltas, ctx.sketch.projection.compress(tokens))
            del logits, deltas
        return hidden_gradient, None, bias_gradient, None, None, None


def _logit_gradients_(ctx: Any, logits: Tensor, targets: Tensor, of_chosen: Any, of_entropy: Any) -> Tensor:
    """From the gradients of log p[target] and of the entropy H: (onehot − p) and −p (log p + H). Spoils `logits`."""
    slope: Tensor | float = ctx.scale / ctx.temperature
    if ctx.cap is None:
        logits.mul_(slope)
    else:
        slope = (1 - logits.mul_(ctx.scale / ctx.cap).tanh_().square()).mul_(slope)
        logits.mul_(ctx.cap / ctx.temperature)
    logs = logits.log_softmax(1)
    deltas = torch.exp(logs, out=logits)
    of_chosen = torch.zeros_like(logs[:, :1]) if of_chosen is None else of_chosen
    if of_entropy is None:
        deltas.mul_(-of_chosen)
    else:
        entropy = -torch.linalg.vecdot(deltas, logs).unsqueeze(1)
        deltas.mul_(logs.add_(entropy).mul_(-of_entropy).sub_(of_chosen))
    # The target's entry is minus the sum of the others. Written so, it keeps its digits where p is nearly 1.
    deltas.scatter_(1, targets, 0.0)
    return deltas.scatter_(1, targets, -deltas.sum(1, keepdim=True)).mul_(slope)
