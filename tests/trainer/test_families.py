"""Models with capped logits, experts, sinks and recurrent layers, through `optim="flora"`, in memory and offloaded."""

import pytest
import torch
import transformers as hf

from flora_hf import Flora
from tests import tiny
from tests.placement.offload.common import assert_same_values

pytestmark = [pytest.mark.usefixtures("small_pieces"), pytest.mark.parametrize("name", tiny.FAMILIES)]


@pytest.fixture
def load(name, tmp_path):
    tiny.build_family(name).save_pretrained(tmp_path / "original")
    eager = {"attn_implementation": "eager"} if name == "gemma2" else {}

    def load(offloaded):
        on_disk = {"device_map": {"": "disk"}, "offload_folder": tmp_path / "offload"} if offloaded else {}
        return hf.AutoModelForCausalLM.from_pretrained(tmp_path / "original", **eager, **on_disk).train()

    return load


@pytest.mark.parametrize("offloaded", [False, True])
def test_loss_and_sketches_are_those_of_plain_autograd(load, offloaded, caplog):
    plain, model = load(False), load(offloaded)
    optimizer = Flora(model, rank=5, embeddings=True, chunked_loss=True)
    for batch in (tiny.batch(seed=1), tiny.batch(seed=2)):
        output, expected = model(**batch, use_cache=False), plain(**batch, use_cache=False).loss
        torch.testing.assert_close(output.loss, expected)
        assert not output.logits.source.was_read
        (output.loss + expected).backward()
    for (key, weight), reference in zip(model.named_parameters(), plain.parameters(), strict=True):
        sketch = tiny.sketch_of(optimizer, weight)
        torch.testing.assert_close(sketch.stored, sketch.compress(reference.grad), rtol=1e-4, atol=2e-5, msg=key)
    optimizer.step()
    assert "Other code multiplies" not in caplog.text


def test_an_offloaded_run_that_was_interrupted_ends_as_one_in_memory(load, tmp_path):
    options = {"max_steps": 2, "gradient_accumulation_steps": 1, "save_strategy": "steps", "save_steps": 1}
    expected = tiny.trained(tmp_path / "in memory", load(False), **options)
    tiny.trained(tmp_path / "offloaded", load(True), **options)
    for offloaded in (False, True):
        resumed = tiny.trainer(tmp_path / "resumed", load(offloaded), **options | {"save_strategy": "no"})
        resumed.train(resume_from_checkpoint=str(tmp_path / "offloaded" / "checkpoint-1"))
        assert_same_values(resumed.model, expected, 1e-6)
    assert not torch.equal(expected.lm_head.weight, load(False).lm_head.weight)
