import pytest
import torch

from flora_hf import Flora
from tests import tiny

pytestmark = pytest.mark.parametrize("name", tiny.ARCHITECTURES)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("autocast", [False, True])
def test_forward_pass_is_unchanged(name, autocast):
    model, batch = tiny.build(name), tiny.batch(name)
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        expected = model(**batch)
        optimizer = Flora(model, rank=5, embeddings=True)
        actual = model(**batch)
    optimizer.detach()
    assert torch.equal(actual.logits, expected.logits)
    assert torch.equal(actual.loss, expected.loss)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("chunked_loss", [False, True])
def test_sketches_equal_projected_autograd_gradients(name, chunked_loss):
    plain, model = tiny.build(name, torch.float64), tiny.build(name, torch.float64)
    optimizer = Flora(model, rank=5, embeddings=True, chunked_loss=chunked_loss)
    for seed in (1, 2):
        batch = tiny.batch(name, dtype=torch.float64, seed=seed)
        plain(**batch).loss.backward()
        model(**batch).loss.backward()
    for reference, weight in zip(plain.parameters(), model.parameters(), strict=True):
        if not weight.requires_grad:
            continue
        sketch = tiny.sketch_of(optimizer, weight)
        expected = sketch.spec.layout.matrix(reference.grad)
        if sketch.compressed:
            expected = expected @ tiny.matrix_of(sketch.projection).T
        # Causal models take their loss in fp32, whatever their dtype.
        torch.testing.assert_close(sketch.open(), expected, rtol=0, atol=2e-6 if chunked_loss else 1e-11)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("options", ["rank=5", "rank=5,embeddings=true,projection=gaussian,beta1=0.9"])
def test_every_trainable_weight_moves(name, options, tmp_path):
    model = tiny.build(name)
    before = tiny.weights(model)
    tiny.trained(tmp_path, model, tiny.examples(name), max_steps=2, optim_args=options)
    for key, weight in model.named_parameters():
        assert torch.equal(weight, before[key]) != weight.requires_grad, key
        assert weight.isfinite().all()


@pytest.mark.mostly_slow
def test_full_rank_equals_adafactor(name, tmp_path):
    def train(**options):
        model = tiny.build(name, torch.float64)
        for key, weight in model.named_parameters():
            # A key's bias has no effect, and Adafactor would blow its rounding errors up to full-size steps.
            if key.endswith(("c_attn.bias", "k_proj.bias", "key.bias")):
                weight.requires_grad = False
        data = tiny.examples(name, dtype=torch.float64)
        return tiny.trained(tmp_path, model, data, max_steps=2, weight_decay=0.1, max_grad_norm=0.5, **options)

    expected = train(optim="adafactor")
    tiny.assert_same(train(optim_args="rank=full,chunked_loss=false"), expected, 1e-7)
    tiny.assert_same(train(optim_args="rank=full"), expected, 2e-5)
