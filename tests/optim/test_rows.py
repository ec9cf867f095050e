"""An untied input embedding keeps only the rows of the step's tokens, and nothing else about it changes."""

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from transformers.optimization import Adafactor

from flora_hf import Flora
from flora_hf.optim import layout, rows
from tests import shallow, tiny
from tests.test_optimizer import HostWaits

VOCAB, WIDTH = 3000, 24


def build(name="llama", dtype=torch.float64, **overrides):
    return shallow.build(name, dtype, vocab_size=VOCAB, pad_token_id=7, **overrides)


def accumulate(model, step=0, micro_batches=3):
    for micro in range(micro_batches):
        ids = tiny.batch(seed=10 * step + micro)["input_ids"] * (1 + step % 2)
        model(input_ids=ids, labels=ids).loss.backward()


def train(model, optimizer):
    for step in range(4):
        accumulate(model, step)
        nn.utils.clip_grad_norm_(model.parameters(), 0.5, foreach=step % 2 == 1)
        optimizer.step()
        optimizer.zero_grad(set_to_none=step != 1)
    return model


def test_training_equals_transformers_adafactor_though_rows_come_and_go(monkeypatch):
    monkeypatch.setattr(layout, "CHUNK_ENTRIES", 700)
    ours, reference = build(dtype=torch.float32), build(dtype=torch.float32)
    train(ours, Flora(ours, 1e-3, weight_decay=0.1, rank="full"))
    train(
        reference, Adafactor(reference.parameters(), 1e-3, weight_decay=0.1, scale_parameter=False, relative_step=False)
    )
    tiny.assert_same(ours, reference, 1e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("dtype", "options"),
    [(torch.bfloat16, {}), (torch.float64, {"factored": False}), (torch.float64, {"beta1": 0.9}),
     (torch.float64, {"layerwise": True, "scale_parameter": True}), (torch.float64, {"relative_lr": 1e-2})],
    ids=str,
)  # fmt: skip
def test_rows_give_the_weights_of_the_dense_gradient(dtype, options, monkeypatch):
    def trained():
        optimizer = Flora(model := build(dtype=dtype), 1e-2, weight_decay=0.1, rank=5, **options)
        for step in range(3):
            with optimizer.no_sync():
                accumulate(model, step, 1)
            accumulate(model, step + 5, 1)
            optimizer.step()
            optimizer.zero_grad()
        return model

    with_rows = trained()
    monkeypatch.setattr(rows, "SMALLEST_ENTRIES", 2**40)
    tiny.assert_same(with_rows, trained(), 8 * torch.finfo(dtype).eps * (dtype.itemsize > 2))


def test_a_step_keeps_a_row_for_each_token_through_clipping_and_the_update():
    optimizer = Flora(model := build(dtype=torch.float32), rank=5)
    before = optimizer.figures()["state_mib"]
    accumulate(model)
    nn.utils.clip_grad_norm_(model.parameters(), 0.1)
    optimizer.step()
    assert model.model.embed_tokens.weight.grad.sketch.shape == (1 + 3 * 2 * tiny.LENGTH, WIDTH)
    assert optimizer.figures()["state_mib"] < before - 0.8 * VOCAB * WIDTH * 4 / 2**20


@pytest.mark.mostly_slow
@pytest.mark.parametrize("reason", ["many tokens", "tied head", "a penalty", "a mask"])
def test_the_gradient_becomes_dense_where_it_must(reason, caplog):
    rows._warn_once.cache_clear()
    ours, plain = (build(tie_word_embeddings=reason == "tied head") for _ in range(2))
    optimizer = Flora(ours, rank=5)
    for model in (ours, plain):
        accumulate(model)
        weight = model.model.embed_tokens.weight
        if reason == "many tokens":
            model.model.embed_tokens(torch.arange(2000) // 2).sin().sum().backward()
        elif reason == "a penalty":
            weight.square().sum().backward()
        elif reason == "a mask":
            weight.grad.data[torch.arange(VOCAB) < 30] = 0
    torch.testing.assert_close(tiny.sketch_of(optimizer, ours.model.embed_tokens.weight).stored, weight.grad)
    assert ("needs all its rows" in caplog.text) == (reason == "a mask")


def test_rows_never_wait_for_the_device():
    with FakeTensorMode(allow_non_fake_inputs=True), HostWaits() as waits:  # a size that depends on values would raise
        layer = nn.Embedding(VOCAB, WIDTH, 0, device="meta")
        optimizer = Flora(layer)
        for _ in range(2):
            layer(torch.zeros(9, dtype=torch.long, device="meta")).sum().backward()
        optimizer.step()
    assert (waits.count, len(layer.weight.grad.sketch)) == (1, 19)


@pytest.mark.parametrize("embeddings", [False, True])
def test_a_scaled_embedding_forms_no_dense_gradient(embeddings):
    ours, plain = (build("gemma", tie_word_embeddings=False) for _ in range(2))
    assert type(ours.model.embed_tokens) is not nn.Embedding
    optimizer = Flora(ours, rank=5, embeddings=embeddings)
    accumulate(ours)
    accumulate(plain)
    sketch = tiny.sketch_of(optimizer, ours.model.embed_tokens.weight)
    assert sketch not in optimizer._sketched._attachment.paths.received_dense_gradient
    assert sketch.stored.numel() < VOCAB * WIDTH / 4
    expected = sketch.projection.compress(plain.model.embed_tokens.weight.grad)
    torch.testing.assert_close(sketch.open(), expected, rtol=0, atol=1e-5)
