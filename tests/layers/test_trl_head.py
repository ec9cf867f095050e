"""The oracle is TRL's own backward pass, on a model that FLORA is not attached to."""

import pytest
import torch
from trl.trainer import utils

from flora_hf import Flora
from tests import tiny

pytestmark = pytest.mark.skipif(not hasattr(utils, "add_fused_lm_head"), reason="this TRL has no fused head")


def backward(model, use, autocast):
    utils.add_fused_lm_head(model, temperature=0.7, outputs=("log_probs", "entropy"))
    inputs = tiny.batch()
    inputs["labels"][0, :4] = -100
    with torch.autocast("cpu", enabled=autocast):
        outputs = model(**inputs, fused_lm_head=True)
    sum((outputs[name] * torch.arange(tiny.LENGTH - 1)).sum() for name in use).backward()
    return outputs.log_probs, outputs.entropy


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "use", "autocast"),
    [
        ("llama", ["log_probs"], False),
        ("llama", ["entropy"], False),
        ("llama", ["log_probs"], True),
        ("gemma2", ["log_probs", "entropy"], False),
    ],
)
@pytest.mark.parametrize("embeddings", [True, False])
def test_values_and_sketches_are_trls_and_no_dense_gradient_arrives(name, use, autocast, embeddings, monkeypatch):
    monkeypatch.setattr("flora_hf.lean.loss.CHUNK_TOKENS", 5)
    stock = utils._ChunkedLogProbFunction
    options = {"final_logit_softcapping": 0.3, "tie_word_embeddings": False} if name == "gemma2" else {}
    plain, model = tiny.build(name, **options), tiny.build(name, **options)
    expected = backward(plain, use, autocast)
    optimizer = Flora(model, rank=5, embeddings=embeddings)
    tolerance = 3e-2 if autocast else 1e-4
    torch.testing.assert_close(backward(model, use, autocast), expected, rtol=tolerance, atol=0)
    for weight, reference in zip(model.parameters(), plain.parameters(), strict=True):
        sketch = tiny.sketch_of(optimizer, weight)
        wanted = sketch.compress(reference.grad)
        assert (sketch.stored - wanted).norm() < tolerance * wanted.norm()
    if embeddings:
        assert (
            tiny.sketch_of(optimizer, model.lm_head.weight)
            not in optimizer._sketched._attachment.paths.received_dense_gradient
        )
    optimizer.detach()
    assert utils._ChunkedLogProbFunction is stock


def with_a_doubled_gradient(original):
    def backward(ctx, of_log_probs, *others):
        return original.backward(ctx, 2 * of_log_probs, *others)

    return {"backward": staticmethod(backward)}


def with_a_renamed_argument(original):
    def forward(ctx, hidden, weight, bias, targets, heat, size, cap, logit_scale, outputs, support_ids, score_ids):
        return original.forward(ctx, hidden, weight, bias, targets, heat, size, cap, logit_scale, outputs)

    return {"forward": staticmethod(forward)}


@pytest.mark.parametrize("change", [with_a_doubled_gradient, with_a_renamed_argument])
def test_a_trl_that_differs_from_ours_keeps_its_own_backward_pass_with_one_warning(change, monkeypatch, caplog):
    original = utils._ChunkedLogProbFunction
    monkeypatch.setattr(utils, "_ChunkedLogProbFunction", type("Later", (original,), change(original)))
    plain, model = tiny.build(), tiny.build()
    optimizer = Flora(model, rank=5, embeddings=True)
    for twin in (plain, plain, model, model):
        backward(twin, ["log_probs"], autocast=False)
    sketch = tiny.sketch_of(optimizer, model.lm_head.weight)
    torch.testing.assert_close(sketch.stored, sketch.compress(plain.lm_head.weight.grad), rtol=1e-4, atol=1e-4)
    assert caplog.text.count("leaves the backward pass to TRL") == 1
    optimizer.detach()
