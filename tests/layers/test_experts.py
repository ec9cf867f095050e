"""The oracle is plain autograd on a copy of the model."""

import copy

import pytest
import torch
from torch import nn

from flora_hf import Flora
from flora_hf.compat.tensors import TorchDispatchMode, tree_leaves
from flora_hf.optim import layout
from flora_hf.optimizer import sketched_model_of
from tests import tiny
from tests.lean.parity import assert_trains_as_original


def stacks_of(model):
    return {name: weight for name, weight in model.named_parameters() if weight.ndim == 3 and "conv" not in name}


class Shapes(TorchDispatchMode):
    """Collects the shapes of new tensors, whichever way round their axes are."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.seen |= {tuple(sorted(part.shape)) for part in tree_leaves(result) if isinstance(part, torch.Tensor)}
        return result


@pytest.mark.parametrize(
    ("name", "implementation"),
    [
        ("qwen3_moe", "grouped_mm"),
        ("qwen3_moe", "eager"),
        ("gpt_oss", "grouped_mm"),
        ("gpt_oss", "eager"),
        ("llama4_text", "eager"),
        ("nemotron_h", "grouped_mm"),
    ],
)
def test_no_dense_gradient_of_the_experts_is_formed(name, implementation, caplog):
    model, batch = tiny.build_family(name, experts_implementation=implementation), tiny.batch()
    expected = model(**batch).logits
    assert_trains_as_original(copy.deepcopy(model), batch)
    optimizer = Flora(model, rank=5)
    with Shapes() as shapes:
        output = model(**batch)
        output.loss.backward()
    assert torch.equal(output.logits, expected)
    assert len(stacks := stacks_of(model).values()) >= 2
    assert not shapes.seen & {tuple(sorted(weight.shape)) for weight in stacks}
    assert all(tiny.sketch_of(optimizer, w).stored.numel() == len(w) * min(w.shape[1:]) * 5 for w in stacks)
    optimizer.step()
    assert "Other code multiplies" not in caplog.text


@pytest.mark.parametrize("options", [{"rank": "full"}, {"projection": "gaussian"}])
@pytest.mark.parametrize("precision", ["fp32", "bf16", "cuda bf16"])
def test_other_options_and_precisions(options, precision):
    # With every expert chosen, rounding cannot change the routing.
    model = tiny.build_family("gpt_oss", num_experts_per_tok=4)
    assert_trains_as_original(model, tiny.batch(), precision, **options)


def test_a_product_that_is_not_recognised_takes_the_fallback_with_a_warning(caplog):
    model = tiny.build_family("qwen3_moe", experts_implementation="batched_mm")
    assert_trains_as_original(copy.deepcopy(model), tiny.batch())
    optimizer = Flora(model, rank=5)
    model(**tiny.batch()).loss.backward()
    optimizer.step()
    assert "Other code multiplies by model.layers.1.mlp.experts" in caplog.text


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.5, "beta1": 0.9}, {"update": "adafactor", "beta1": 0.9}])
def test_an_expert_that_saw_no_token_does_not_move(options, dtype):
    model = tiny.build_family("gpt_oss", dtype)
    layer, optimizer = model.model.layers[0].mlp, Flora(model, 0.05, rank=5, **options)
    for idle in (0, 1):  # the second has momentum from the first step
        layer.router.bias.data.copy_(torch.eye(4)[idle] * -100)
        before = tiny.weights(layer.experts)
        model(**tiny.batch(count=8)).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        for name, weight in layer.experts.named_parameters():
            assert [torch.equal(*pair) for pair in zip(weight, before[name], strict=True)] == [
                expert == idle for expert in range(4)
            ], name


class Stack(nn.Module):
    def __init__(self, values):
        super().__init__()
        self.weight = nn.Parameter(values.contiguous())


@pytest.mark.parametrize("options", [{}, {"update": "adafactor"}, {"factored": False}, {"beta1": 0.9}])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("chunk_entries", [40, 600])
def test_a_tall_stack_is_updated_as_its_transpose_is(options, dtype, chunk_entries, monkeypatch):
    values, gradients = torch.randn(5, 9, 30).to(dtype), torch.randn(2, 5, 9, 30).to(dtype)

    def trained(orient):
        model = Stack(orient(values).clone())
        optimizer = Flora(model, 0.1, rank=4, **options)
        for gradient in gradients:
            model.weight.backward(orient(gradient))
            optimizer.step()
        return orient(model.weight.detach()), sketched_model_of(optimizer).sketches[model.weight].spec.layout

    wide = trained(lambda stack: stack)
    monkeypatch.setattr(layout, "CHUNK_ENTRIES", chunk_entries)
    tall = trained(lambda stack: stack.mT)
    assert (wide[1], tall[1]) == (layout.Layout.PLAIN, layout.Layout.TRANSPOSED)
    torch.testing.assert_close(tall[0], wide[0], rtol=0, atol=1e-4 if dtype == torch.float32 else 0.04)
    assert (wide[0] - values).abs().mean() > 0.03
