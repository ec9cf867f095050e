"""What a training loop may do to a compressed weight's `.grad`."""

import pytest
import torch
from torch import nn

from flora_hf import Flora
from tests import shallow, tiny

NORMS = {
    "norm": lambda g: g.norm(),
    "frobenius": lambda g: torch.linalg.norm(g, "fro"),
    "linalg": lambda g: torch.linalg.norm(g),
    "data": lambda g: g.data.norm(2),
    "double": lambda g: g.detach().double().cpu().norm(p=2),
    "pow": lambda g: g.pow(2).sum().sqrt(),
    "power": lambda g: (g.float() ** 2).sum() ** 0.5,
    "square": lambda g: g.abs().square().sum().sqrt(),
    "product": lambda g: (g * g).sum().sqrt(),
    "mean": lambda g: (g.pow(2).mean() * g.numel()).sqrt(),
    "view": lambda g: g.view(-1).norm(),
    "dot": lambda g: g.flatten().dot(g.flatten()).sqrt(),
    "joined": lambda g: torch.cat([g.reshape(-1), torch.zeros(1)]).norm(),
    "scaled": lambda g: (g / 4).norm() * 4,
    "foreach": lambda g: torch._foreach_norm([g])[0],
    "total": lambda g: nn.utils.get_total_norm([g], foreach=True),
}


def after_backward(dtype=torch.float32):
    model = shallow.build(dtype=dtype)
    optimizer, weight = Flora(model, 1e-2, rank=5), model.model.layers[0].mlp.up_proj.weight
    model(**tiny.batch()).loss.backward()
    return model, optimizer, weight


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_every_spelling_of_the_two_norm_gives_that_of_the_sketch(dtype):
    _, _optimizer, weight = after_backward(dtype)
    expected = weight.grad.sketch.norm().item()
    assert {name: read(weight.grad).item() for name, read in NORMS.items()} == pytest.approx(
        dict.fromkeys(NORMS, expected), rel=1e-5
    )


REFUSED = {
    "sum": lambda g: g.sum(),
    "1-norm": lambda g: g.abs().sum(),
    "largest": lambda g: g.view(-1).norm(torch.inf),
    "by rows": lambda g: g.norm(dim=1),
    "squares by rows": lambda g: g.pow(2).sum(0),
    "fourth power": lambda g: g.pow(2).pow(2).sum(),
    "cube": lambda g: g.pow(3).sum(),
    "with its transpose": lambda g: g.t().reshape(-1).dot(g.view(-1)),
    "entry": lambda g: g.view(-1)[0],
    "clamp": lambda g: g.view(-1).clamp_(-1, 1),
    "mask": lambda g: g.mul_(torch.ones(g.shape)),
    "by value": lambda g: torch._foreach_clamp_max_([g], 1.0),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_needs_the_entries_is_refused_by_name(name):
    _, _optimizer, weight = after_backward()
    with pytest.raises(RuntimeError, match=r"up_proj\.weight as a sketch.*target_modules"):
        REFUSED[name](weight.grad)


def assign_data(weight):
    weight.grad.data = weight.grad.data / 2


def assign(weight):
    weight.grad = 0.5 * weight.grad


@pytest.mark.parametrize(
    "halve",
    [
        assign_data,
        assign,
        lambda weight: weight.grad.view(-1).div_(2),
        lambda weight: torch._foreach_mul_([weight.grad], 0.5),
        lambda weight: nn.utils.clip_grad_norm_(weight, weight.grad.norm().item() / 2, foreach=True),
    ],
)
def test_every_spelling_of_scaling_reaches_the_sketch(halve):
    _, optimizer, weight = after_backward()
    expected = weight.grad.sketch / 2
    halve(weight)
    torch.testing.assert_close(tiny.sketch_of(optimizer, weight).stored, expected, rtol=1e-3, atol=0)


def test_a_dense_tensor_assigned_to_data_replaces_the_sketch():
    _, optimizer, weight = after_backward()
    weight.grad.data = dense = torch.randn_like(weight)
    sketch = tiny.sketch_of(optimizer, weight)
    torch.testing.assert_close(sketch.stored, dense @ tiny.matrix_of(sketch.projection, torch.float32).T)
    with pytest.raises(ValueError, match="shape"):
        weight.grad.data = torch.zeros(3)
