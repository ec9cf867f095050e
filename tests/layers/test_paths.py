"""A saving stays on, or one warning says why not; and the start-up line tells what happened."""

import logging

import pytest
import torch
import transformers as hf
from accelerate import dispatch_model
from torch import nn
from torch.autograd import forward_ad

from flora_hf import Flora
from flora_hf.lean.logits import LazyLogits
from tests import tiny


def warnings_of(caplog):
    return [record.message for record in caplog.records if record.name == "flora_hf" and record.levelname == "WARNING"]


class Outer(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = tiny.build()

    def forward(self, input_ids, labels):
        return self.inner(input_ids, labels=labels)


def dispatched():
    return dispatch_model(tiny.build(), {"": "cpu"}, force_hooks=True)


def watched():
    model = tiny.build()
    model.lm_head.register_forward_hook(lambda _, __, logits: print(logits.shape, logits.device))
    return model


@pytest.mark.mostly_slow
@pytest.mark.parametrize("make", [Outer, dispatched, watched])
def test_the_logits_are_never_computed(make, tmp_path, monkeypatch, caplog):
    deferred, create = [], LazyLogits.create
    monkeypatch.setattr(
        LazyLogits, "create", staticmethod(lambda *args: deferred.append(create(*args)) or deferred[-1])
    )
    actual = tiny.trained(tmp_path, make())
    assert deferred
    assert not any(logits.source.was_read for logits in deferred)
    assert not warnings_of(caplog)
    tiny.assert_same(actual, tiny.trained(tmp_path, make(), optim_args="rank=5,chunked_loss=false"), 1e-4)


class OwnLoss(hf.Trainer):
    def compute_loss(self, *args, **kwargs):
        return super().compute_loss(*args, **kwargs)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("bart", {}, "reads the logits, with `add`"),
        ("llama", {"kind": OwnLoss}, "OwnLoss.compute_loss may read the logits"),
        ("llama", {"label_smoothing_factor": 0.1}, "label smoothing"),
    ],
)
def test_full_logits_get_one_warning_with_cause_and_cost(name, options, cause, tmp_path, caplog):
    tiny.trained(tmp_path, tiny.build(name), **options)
    (warning,) = warnings_of(caplog)
    assert cause in warning
    assert "MiB for each 1,000 tokens" in warning


def test_a_hook_on_a_compressed_weight_gets_one_warning_and_a_mask_of_rows_holds(caplog):
    model = tiny.build()
    optimizer, weight = Flora(model, 1e-2, rank=5), model.model.layers[0].mlp.up_proj.weight
    before, mask = weight.detach().clone(), (torch.arange(len(weight)) % 2).bool()
    weight.register_hook(lambda gradient: gradient * mask[:, None])
    for _ in range(2):
        model(**tiny.batch()).loss.backward()
        optimizer.step()
    (warning,) = warnings_of(caplog)
    assert "A hook on model.layers.0.mlp.up_proj.weight" in warning
    assert torch.equal((weight != before).any(1), mask)


class Bypassing(nn.Module):
    def __init__(self):
        super().__init__()
        self.called, self.read, self.both, self.idle = (nn.Linear(10, 10, bias=False) for _ in range(4))

    def forward(self, input_ids, labels):
        hidden = self.both(self.called(torch.ones(10) * input_ids[0, 0]))
        return {"loss": (hidden @ self.read.weight @ self.both.weight).sum()}


def test_the_start_up_line_gives_the_paths_that_the_first_step_took(tmp_path, caplog):
    with caplog.at_level(logging.DEBUG, "flora_hf"):
        tiny.trained(tmp_path, Bypassing(), log_level="info")
    assert "25.0% fused, 50.0% on the fallback, 0.0% uncompressed, 25.0% without a gradient" in caplog.text
    assert "both.weight: on the fallback" in caplog.text
    (warning,) = warnings_of(caplog)
    assert "Other code multiplies by read.weight and 1 more" in warning


def by_forward_mode(function, inputs):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(inputs, torch.ones_like(inputs)))).tangent


def for_the_weights(model, inputs):
    def loss(weights):
        return torch.func.functional_call(model, weights, (), {"inputs_embeds": inputs}).logits.sum()

    return torch.func.grad(loss)(dict(model.named_parameters()))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["llama", "gpt2"])
def test_torch_func_and_forward_mode_give_the_plain_models_result(name):
    model, inputs = tiny.build(name, attn_implementation="eager"), torch.randn(2, 4, 24, requires_grad=True)

    def function(embeddings):
        return model(inputs_embeds=embeddings).logits.sin().sum()

    def results():
        return [
            torch.func.grad(function)(inputs),
            torch.func.jvp(function, (inputs,), (torch.ones_like(inputs),)),
            torch.func.vmap(function)(inputs[:, None]),
            by_forward_mode(function, inputs),
            for_the_weights(model, inputs),
        ]

    expected = results()
    optimizer = Flora(model, rank=5, embeddings=True, chunked_loss=True)
    torch.testing.assert_close(results(), expected, rtol=0, atol=0)
    assert all(weight.grad is None for weight in model.parameters())
    optimizer.detach()
