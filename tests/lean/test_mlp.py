import gc
import weakref

import pytest
import torch
from torch import nn
from torch.nn.functional import silu

from flora_hf import Flora
from flora_hf.app.models.lora import add_lora
from flora_hf.compat.tensors import TorchDispatchMode, tree_leaves
from tests import tiny
from tests.lean.parity import assert_trains_as_original, kept_bytes, lean, loss_of, varied


class Mlp(nn.Module):
    """Its names and their order say nothing of the roles."""

    def __init__(self, formula):
        super().__init__()
        self.a, self.b, self.c, self.formula = nn.Linear(6, 6), nn.Linear(6, 6), nn.Linear(6, 6), formula

    def forward(self, x):
        return self.formula(x, self.c, self.a, self.b)


@pytest.mark.parametrize("activation", [silu, nn.GELU(), nn.GELU("tanh"), torch.relu])
def test_roles_and_activation_are_found_from_the_forward_pass(activation):
    module = Mlp(lambda x, gate, up, down: down(up(x) * activation(gate(x))))
    inputs = torch.randn(5, 6, requires_grad=True)
    expected = torch.autograd.grad(module(inputs).sin().sum(), [inputs, *module.parameters()])
    with lean(module) as text:
        assert text == "Lean: 1 gated MLP."
        assert kept_bytes(module, lambda: module(inputs)) == 4 * inputs.nbytes  # x, gate, up, and what down takes
        actual = torch.autograd.grad(module(inputs).sin().sum(), [inputs, *module.parameters()])
    torch.testing.assert_close(actual, expected)


ODDITIES = {
    "clamped": lambda x, gate, up, down: down(silu(gate(x).clamp(max=100)) * up(x)),
    "scaled": lambda x, gate, up, down: down(silu(gate(x)) * up(x)) * 1.001,
    "scaled input": lambda x, gate, up, down: down(silu(gate(x)) * up(x * 2)),
    "residual": lambda x, gate, up, down: down(silu(gate(x)) * up(x)) + x,
    "other activation": lambda x, gate, up, down: down(nn.functional.mish(gate(x)) * up(x)),
    "other gradient": lambda x, gate, up, down: down(silu(gate(x)) * (up(x) * 1).detach().requires_grad_()),
    "mixes tokens": lambda x, gate, up, down: down(silu(gate(x)) * up(x).roll(1, 1)),
    "a chain": lambda x, gate, up, down: down(up(silu(gate(x)))),
    "reads a weight": lambda x, gate, up, down: (silu(gate(x)) * up(x)) @ down.weight.T,
}


@pytest.mark.parametrize("formula", ODDITIES)
def test_an_mlp_that_differs_keeps_its_forward(formula):
    with lean(Mlp(ODDITIES[formula])) as text:
        assert text.startswith("Lean: no module. Unchanged: 1 Mlp (")


class Alive(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.storages = weakref.WeakSet()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.storages.update(part.untyped_storage() for part in tree_leaves(result) if isinstance(part, torch.Tensor))
        return result


@pytest.mark.usefixtures("small_tiles")
def test_in_tiles_a_norm_and_its_mlp_keep_nothing_but_the_norms_input():
    block = tiny.build().model.layers[0]
    inputs = torch.randn(2, tiny.LENGTH, 24, requires_grad=True)
    given = {part.untyped_storage() for part in (inputs, *block.parameters())}
    gc.disable()
    try:
        with lean(block), Alive() as alive:
            outputs = block.mlp(block.post_attention_layernorm(inputs))
            assert {storage for storage in alive.storages if storage.size()} - given == {outputs.untyped_storage()}
    finally:
        gc.enable()


@pytest.mark.parametrize("tiled", [False, True])
def test_second_derivatives_and_repeated_backward_passes_are_the_original_models(tiled, request):
    if tiled:
        request.getfixturevalue("small_tiles")
    block = varied(tiny.build().model.layers[0])
    part = nn.Sequential(block.post_attention_layernorm, block.mlp)
    inputs = torch.randn(2, tiny.LENGTH, 24, requires_grad=True)

    def derivatives():
        loss, leaves = part(inputs).mul(100).sin().sum(), [inputs, *part.parameters()]
        first = torch.autograd.grad(loss, leaves, retain_graph=True)
        (slope,) = torch.autograd.grad(loss, inputs, create_graph=True)
        return first + torch.autograd.grad(slope.square().sum(), leaves)

    expected = derivatives()
    with lean(part):
        for ours, original in zip(derivatives(), expected, strict=True):
            assert (ours - original).norm() <= 1e-5 * original.norm()


@pytest.mark.usefixtures("small_tiles")
def test_layerwise_updates_each_weight_once_after_its_last_tile(tmp_path):
    early, late = (
        tiny.trained(tmp_path, optim_args=f"rank=5,layerwise={layerwise}", max_grad_norm=0.0, max_steps=2)
        for layerwise in (True, False)
    )
    tiny.assert_same(early, late, 1e-6)


@pytest.mark.usefixtures("small_tiles")
def test_tiles_train_adapters_and_a_model_whose_lower_part_is_frozen():
    adapted = add_lora(tiny.build(), 8)
    for name, weight in adapted.named_parameters():
        if "lora_B" in name:
            nn.init.normal_(weight, std=0.1)
    assert_trains_as_original(adapted, tiny.batch())
    partly = tiny.build().requires_grad_(False)
    partly.model.layers[1].mlp.requires_grad_()
    assert_trains_as_original(partly, tiny.batch())


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("part", ["down_proj", "act_fn"])
def test_a_hook_inside_an_mlp_sees_entire_sequences_once_and_one_warning_names_the_cost(part, caplog):
    model, seen = tiny.build(), []
    _optimizer = Flora(model, rank=5)
    for block in model.model.layers:
        getattr(block.mlp, part).register_forward_hook(lambda _, __, output: seen.append(output.shape[:2]))
    loss_of(model, tiny.batch())
    assert seen == [(2, tiny.LENGTH)] * 2
    assert ["cannot run it in tiles" in message for message in caplog.messages] == [True]


@pytest.mark.usefixtures("small_tiles")
def test_weights_given_to_functional_call_get_the_original_gradients():
    model = tiny.build()
    lent = {name: (weight.detach() * 3).requires_grad_() for name, weight in model.named_parameters()}

    def gradients():
        return torch.autograd.grad(torch.func.functional_call(model, lent, (), tiny.batch()).loss, list(lent.values()))

    expected = gradients()
    with lean(model):
        torch.testing.assert_close(gradients(), expected)
