"""The chunked loss's element-wise work in the forms that `torch.compile` fuses. None of them stores logits in fp32.

`products` are the head's outputs before its transform, as (tokens, vocabulary), and all else is (tokens, 1).
"""

import torch
from torch import Tensor

from flora_hf.lean.transform import Transform


def log_softmax_parts(products: Tensor, labels: Tensor, transform: Transform) -> tuple[Tensor, Tensor]:
    """The logarithms of the softmax's denominator and of the label's probability."""
    logits = transform.apply_(products.to(torch.float32, copy=True))
    largest = logits.amax(1, keepdim=True)
    rest = (logits - largest).exp().sum(1, keepdim=True).log()
    own = transform.apply_(products.gather(1, labels).float())
    return largest + rest, own - largest - rest


def deltas(
    products: Tensor, labels: Tensor, normalisers: Tensor, own: Tensor, scale: Tensor | float, transform: Transform
) -> Tensor:
    """The cross-entropy's gradient p − onehot, times `scale`. `own` is the label's entry, which may be out of range."""
    logits, slope = transform.apply_with_slope_(products.to(torch.float32, copy=True))
    is_label = torch.arange(products.shape[1], device=products.device) == labels
    return (torch.where(is_label, own, (logits - normalisers).exp()) * scale * slope).to(products.dtype)


def chosen_and_deltas(products: Tensor, labels: Tensor, transform: Transform) -> tuple[Tensor, Tensor]:
    normalisers, chosen = log_softmax_parts(products, labels, transform)
    return chosen, deltas(products, labels, normalisers, chosen.expm1(), 1.0, transform)
