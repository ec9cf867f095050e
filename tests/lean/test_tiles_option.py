"""`tiles=false` learns the same, and the number of operations then does not grow with the tokens."""

import pytest
import torch

from benchmarks.work import Counter
from flora_hf import Flora
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.lean import norm
from tests import tiny

pytestmark = pytest.mark.usefixtures("small_tiles")


def operations(tokens, tiles):
    model, ids = tiny.build(dtype=torch.bfloat16), torch.randint(tiny.VOCAB, (1, tokens))
    enable_checkpointing(model)
    _optimizer = Flora(model, rank=4, tiles=tiles)
    with Counter() as counter:
        model(input_ids=ids, labels=ids, use_cache=False).loss.backward()
    return counter.operations


def test_without_tiles_a_longer_row_takes_no_more_operations(monkeypatch):
    monkeypatch.setattr(norm, "PIECE_ENTRIES", 100)
    assert operations(10, False) == operations(40, False) < operations(10, True) < operations(40, True)


def test_the_update_is_the_same_and_a_run_may_resume_with_the_other(tmp_path):
    flags = {"save_strategy": "steps", "save_steps": 2, "max_steps": 4}
    tiled = tiny.trained(tmp_path, optim_args="rank=4", **flags)
    untiled = tiny.trainer(tmp_path, optim_args="rank=4,tiles=false", **flags)
    untiled.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    torch.testing.assert_close(tiny.weights(untiled.model), tiny.weights(tiled), rtol=0, atol=2e-5)
