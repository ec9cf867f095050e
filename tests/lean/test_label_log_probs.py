"""The oracle is the dense formula, differentiated by autograd."""

import pytest
import torch
from torch import nn

from flora_hf.lean import loss
from flora_hf.lean.transform import Transform

TRANSFORMS = {"plain": (Transform(), lambda x: x), "capped": (Transform((0.5, 2)), lambda x: (x / 2).tanh() * 2)}


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("labels", [[3, -100, 0, 16, 5, -100, 1, 1], [-100] * 8])
def test_values_and_gradients_are_those_of_the_dense_formula(labels, transform, summed, monkeypatch):
    monkeypatch.setattr(loss, "CHUNK_TOKENS", 4)
    leaves = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((2, 4, 12), (17, 12), (17,))]
    (hidden, weight, bias), labels = leaves, torch.tensor(labels)
    transform, formula = TRANSFORMS[transform]
    logits = formula(nn.functional.linear(*leaves).flatten(0, 1))
    expected = -nn.functional.cross_entropy(logits, labels, reduction="sum" if summed else "none")

    head = loss.Head(weight, bias, torch.float64, loss.dense_gradient(weight), transform)
    actual = loss.label_log_probs(hidden, labels, head, summed=summed).of_labels
    torch.testing.assert_close(actual, expected)
    direction = torch.randn_like(expected)
    torch.testing.assert_close(*(torch.autograd.grad(result, leaves, direction) for result in (actual, expected)))
