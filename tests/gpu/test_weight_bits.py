"""Weights in 8 bits on a GPU, and on its host."""

import pytest
import torch

from flora_hf import Flora
from flora_hf.placement.held import format
from tests import tiny
from tests.gpu import measures, needs_cuda, needs_imitation
from tests.gpu.test_offloading import assert_same_values, train
from tests.imitated_gpu.counts import counting

pytestmark = needs_cuda

OPTIONS = "rank=5,weight_bits=8,hold_steps=2,relative_lr=1e-2"


@pytest.mark.mostly_slow
@pytest.mark.parametrize("place", ["cpu", "disk"])
def test_offloaded_weights_end_with_the_bits_of_those_on_the_device(place, tmp_path):
    models = measures.offloaded(tmp_path, place, dtype=torch.bfloat16), tiny.build(dtype=torch.bfloat16)
    models[1].model.rotary_emb = type(models[1].model.rotary_emb)(models[1].config)  # in fp32, as loading leaves it
    _optimizers = train(models[0], OPTIONS), train(models[1].cuda(), OPTIONS)
    with torch.inference_mode(), torch.autocast("cuda", torch.float16):
        assert torch.equal(*(model(**measures.batch()).logits for model in models))
    assert_same_values(*models)


@needs_imitation
def test_unpacking_takes_no_wait_and_no_memory_beside_its_result():
    model = tiny.build(**measures.DEEP | {"num_hidden_layers": 1}).cuda()
    Flora(model, rank=8, weight_bits=8, hold_steps=2)
    weight, before = model.model.layers[0].mlp.up_proj.weight, torch.cuda.memory_allocated()
    torch.cuda.reset_peak_memory_stats()
    with counting() as counts:
        weight.fetched()
    assert not counts["wait"].calls
    assert torch.cuda.max_memory_allocated() - before == weight.nbytes


@needs_imitation
@pytest.mark.slow
def test_a_step_moves_two_fifths_of_the_bytes_at_most(tmp_path):
    options = {"weight_bits": 8, "hold_steps": 16, "rank": 4}
    in_8_bits, plain = (sum(measures.passes_over_the_bus(tmp_path, *how)) for how in ((16, options), ()))
    assert in_8_bits <= 0.4 * plain


@needs_imitation
def test_only_the_rows_in_use_of_a_table_cross_the_bus(tmp_path, monkeypatch):
    monkeypatch.setattr(format, "SMALLEST_TABLE", 1000)
    model = measures.offloaded(tmp_path, 0, table="cpu", vocab_size=4000)
    optimizer = train(model, "rank=5,embeddings=true,weight_bits=8,hold_steps=9", steps=1)
    model.lm_head.requires_grad_(False)  # the noise that rounds its step is as large as its rows are many
    with counting() as counts:
        model(**measures.batch()).loss.backward()
        optimizer.step()
    assert 0 < counts["to_device"].bytes + counts["to_host"].bytes < model.model.embed_tokens.weight.nbytes / 20
