"""Weights on the host of a GPU: what crosses the bus, updates that wait for a fetch, and pinning under a limit."""

import gc
from unittest import mock

import pytest
import torch

from flora_hf import Flora, FloraConfig
from flora_hf.optim.change import Change
from flora_hf.placement.offload import pinning
from tests import tiny
from tests.gpu import measures, needs_cuda, needs_imitation

pytestmark = needs_cuda

STAGING = 2 * 1024


def train(model, options="rank=5", steps=3):
    optimizer = Flora(model, 1e-2, weight_decay=0.1, config=FloraConfig.from_optim_args(options))
    for seed in range(steps):
        model(**measures.batch(seed=seed)).loss.backward()
        optimizer.step()
        optimizer.zero_grad(set_to_none=False)
    return optimizer


def assert_same_values(model, expected):
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0, check_device=False)


@needs_imitation
def test_a_step_fetches_each_layer_twice_and_writes_it_once(tmp_path):
    fetched, written = measures.passes_over_the_bus(tmp_path)
    assert 1.8 < fetched <= 2
    assert written == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ("rank=5", torch.bfloat16),
        ("rank=full,factored=false", torch.float32),
        ("rank=5,scale_parameter=true", torch.float32),
        ("rank=5,relative_lr=1e-2", torch.bfloat16),
        ("rank=5,layerwise=true", torch.bfloat16),
        ("rank=5,beta1=0.9", torch.bfloat16),
    ],
)
def test_whatever_reads_the_weights_after_a_step_finds_them_updated(options, dtype, tmp_path):
    models = (
        measures.offloaded(tmp_path, dtype=dtype, num_hidden_layers=3),
        tiny.build(dtype=dtype, num_hidden_layers=3),
    )
    models[1].model.rotary_emb = type(models[1].model.rotary_emb)(models[1].config)  # in fp32, as loading leaves it
    for read in ("state_dict", "forward", "detach"):
        optimizers = train(models[0], options, 2), train(models[1].cuda(), options, 2)
        if read == "forward":
            with torch.inference_mode(), torch.autocast("cuda", torch.float16):
                assert torch.equal(*(model(**measures.batch()).logits for model in models))
        elif read == "detach":
            optimizers[0].detach()
        assert_same_values(*models)


def test_an_update_that_runs_out_of_memory_midway_is_applied_once_afterwards(tmp_path):
    model, expected = measures.offloaded(tmp_path), tiny.build().cuda()
    _optimizers = train(model, steps=1), train(expected, steps=1)

    def fail(change, weight):
        weight.add_(1)
        raise torch.OutOfMemoryError

    with mock.patch.object(Change, "apply", fail), pytest.raises(torch.OutOfMemoryError):
        model(**measures.batch())
    assert_same_values(model, expected)


@needs_imitation
@pytest.mark.parametrize(("limit", "place"), [(10**9, "cpu"), (20_000, "cpu"), (0, "cpu"), (STAGING, "disk")])
def test_training_is_the_same_however_much_can_be_pinned(limit, place, tmp_path, monkeypatch, caplog):
    cudart = torch.cuda.cudart()
    monkeypatch.setattr(pinning, "STAGING_BUFFERS", 2)
    monkeypatch.setattr(pinning, "STAGING_BYTES", 1024)
    earlier = sum(cudart.pinned.values())
    monkeypatch.setattr(cudart, "limit", earlier + limit)
    model, expected = measures.offloaded(tmp_path, place), tiny.build().cuda()
    for each in (model, expected):
        train(each).detach()
    assert_same_values(model, expected)

    matrices = sum(weight.nbytes for weight in expected.model.layers.parameters() if weight.ndim == 2)
    fits = limit >= STAGING + matrices
    assert sum(cudart.pinned.values()) - earlier == (STAGING + matrices if fits else min(limit, STAGING))
    assert caplog.text.count("they all stay in ordinary memory") == (place == "cpu" and not fits)
    del model
    gc.collect()
    assert sum(cudart.pinned.values()) == earlier
