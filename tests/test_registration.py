"""Adding a layer kind or an update rule."""

import types

import pytest
import torch
from torch import nn

from flora_hf import Flora, FloraConfig, config
from flora_hf.layers import attachment
from flora_hf.layers.fused import FusedLayer
from flora_hf.layers.linear import FusedLinear
from flora_hf.optim.rule import Traits, register_update_rule

TRAITS = Traits(shares_work=False, folds_in_cycles=False)


@pytest.fixture(autouse=True)
def _forget_what_was_registered(monkeypatch):
    monkeypatch.setattr(attachment, "FUSED_LAYERS", attachment.FUSED_LAYERS)
    yield
    config.UPDATE_RULES.pop("sgd", None)


def sgd_steps(matrices, config):
    def step_of(matrix):
        projection = matrix.gradient.projection
        return lambda target, chunk, scale: projection.add_expanded_(target, matrix.direction[chunk] * scale)

    return [step_of(matrix) for matrix in matrices]


def test_a_registered_rule_is_an_option_and_moves_the_weights():
    register_update_rule("sgd", types.SimpleNamespace(TRAITS=TRAITS, steps=sgd_steps))
    layer = nn.Linear(16, 16, bias=False)
    optimizer = Flora(layer, 0.1, config=FloraConfig.from_optim_args("rank=4,update=sgd"))
    layer(torch.randn(8, 16)).square().sum().backward()
    expected = layer.weight.detach() - 0.1 * layer.weight.grad.projection.expand(layer.weight.grad.sketch)
    optimizer.step()
    torch.testing.assert_close(layer.weight.detach(), expected)


@pytest.mark.parametrize(
    ("name", "parts", "message"),
    [
        ("My rule", {}, "lower-case letters"),
        ("adafactor", {}, "already an update rule"),
        ("sgd", {"TRAITS": (False, False)}, "needs `TRAITS"),
        ("sgd", {"steps": lambda matrices: []}, r"steps\(matrices, config\)"),
    ],
)
def test_a_bad_rule_is_refused(name, parts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        register_update_rule(name, types.SimpleNamespace(**{"TRAITS": TRAITS, "steps": sgd_steps, **parts}))
    assert set(config.UPDATE_RULES) == {"orthogonal", "adafactor"}


class Doubling(nn.Linear):
    def forward(self, inputs):
        return 2 * super().forward(inputs)


def test_a_registered_layer_is_fused():
    attachment.register_fused_layer(kind := type("FusedDoubling", (FusedLinear,), {"kind": Doubling}))
    layer = Doubling(16, 16)
    _optimizer = Flora(layer, rank=4)
    assert type(layer.forward) is kind


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.Linear, "takes a subclass of FusedLayer"),
        (type("NoKind", (FusedLayer,), {}), "NoKind.kind must be"),
        (type("Empty", (FusedLayer,), {"kind": Doubling}), "must define `eager` and `traced`"),
        (type("Again", (FusedLinear,), {}), "FusedLinear already computes"),
    ],
)
def test_a_bad_layer_is_refused(layer, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attachment.register_fused_layer(layer)
