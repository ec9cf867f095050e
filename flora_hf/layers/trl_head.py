"""The fused path of a head under TRL's SFT, DPO and GRPO, which read its weight and never call it.

TRL's own forward pass gives the values. Only the backward pass is ours, because TRL's forms the head's dense gradient.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from flora_hf.compat.autograd import has_gradient_hooks
from flora_hf.compat.probing import unobserved
from flora_hf.layers.head import FusedHead
from flora_hf.lean.loss import Head, HeadGradient, TokenLogProbs, dense_gradient, label_log_probs
from flora_hf.lean.precision import product_dtype
from flora_hf.lean.transform import Transform
from flora_hf.messages import logger
from flora_hf.optim.roots import exact_products

_TENSORS = ("hidden", "weight", "bias", "targets")
_checked: dict[tuple[Any, ...], bool] = {}  # the result of `_agrees_with_trl`, for each set of options


def log_probs(head: FusedHead, trl_function: Callable[..., Any], given: dict[str, Any]) -> Any:
    """Return TRL's outputs for the arguments `given`, with our backward pass. `None` leaves the call to TRL."""
    weight = head.sketch.weight
    if given.get("weight") is not weight or not weight.requires_grad or has_gradient_hooks(weight):
        return None
    if not head.active or not torch.is_grad_enabled() or torch.compiler.is_compiling():
        return None
    if any(isinstance(value, Tensor) for name, value in given.items() if name not in _TENSORS):
        return None  # such as the tokens that top-k sampling allowed, which we do not differentiate
    options = given | dict.fromkeys(_TENSORS)
    if (key := (trl_function, repr(options), weight.device)) not in _checked:
        _checked[key] = _agrees_with_trl(trl_function, options, weight.device)
    return _with_our_backward(trl_function, given, head.sketched_gradient()) if _checked[key] else None


def _with_our_backward(trl_function: Callable[..., Any], given: dict[str, Any], gradient: HeadGradient) -> Any:
    with torch.no_grad():
        values = trl_function(*given.values())
    hidden, scale, cap = given["hidden"], given["logit_scale"], given["final_logit_softcapping"]
    transform = Transform((scale,) if cap is None else (scale / cap, cap)).times(1 / given["temperature"])
    head = Head(given["weight"], given["bias"], product_dtype(hidden, hidden.device.type), gradient, transform)
    return *label_log_probs(hidden, given["targets"], head, known=TokenLogProbs(*values[:2])), *values[2:]


def _agrees_with_trl(trl_function: Callable[..., Any], options: dict[str, Any], device: torch.device) -> bool:
    """Compare our gradients with those of the installed TRL, on a tiny random head."""
    try:
        with unobserved(), exact_products(device):
            torch.default_generator.manual_seed(0)
            sizes = torch.tensor([0.1, 0.3, 1.0, 2.0, 4.0, 8.0]).unsqueeze(1)  # large logits show a cap
            drawn = torch.randn(6, 16) * sizes, torch.randn(24, 16), torch.randn(24)
            leaves = [values.to(device, torch.float32).requires_grad_() for values in drawn]
            given = options | dict(zip(_TENSORS, [*leaves, torch.arange(6, device=device)], strict=True))
            ours = _gradients(_with_our_backward(trl_function, given, dense_gradient(leaves[1])), leaves)
            theirs = _gradients(trl_function(*given.values()), leaves)
            if len(ours) == len(theirs) and all(map(_is_close, ours, theirs)):
                return True
        cause = "its gradients differ from ours"
    except Exception as error:  # a later TRL may take other arguments
        cause = f"{type(error).__name__}: {error}"
    logger.warning(
        f"FLORA does not know this version of TRL's loss ({cause}), so it leaves the backward pass to TRL. The result "
        "is the same, but the head's dense gradient takes as much memory as the head would in fp32. Upgrade flora-hf."
    )
    return False


def _gradients(outputs: Any, leaves: list[Tensor]) -> list[Tensor]:
    """The gradients of each differentiable output, with another weight for each token."""
    losses = [(out * torch.arange(1, len(out) + 1).to(out)).sum() for out in outputs if getattr(out, "grad_fn", None)]
    return [gradient for loss in losses for gradient in torch.autograd.grad(loss, leaves, retain_graph=True)]


def _is_close(ours: Tensor, theirs: Tensor) -> bool:
    return bool((ours - theirs).norm() <= 1e-3 * theirs.norm())
