"""Tiles with offloaded weights. tests/placement/test_two_processes.py has them under DDP and FSDP2."""

import pytest

from flora_hf import Flora
from flora_hf.compat.transformers import enable_checkpointing
from flora_hf.lean import mlp
from flora_hf.lean.tiles import in_tiles
from tests.placement.offload.common import assert_same_values, load, saved
from tests.placement.worker import loop


@pytest.mark.mostly_slow
@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("checkpointing", [False, True])
def test_offloaded_weights_train_in_tiles(checkpointing, tmp_path, monkeypatch):
    original = saved(tmp_path, num_hidden_layers=1)
    model, expected, tiled = load(original, "disk"), load(original), []
    monkeypatch.setattr(mlp, "in_tiles", lambda *args: tiled.append(args[-1]) or in_tiles(*args))
    if checkpointing:
        enable_checkpointing(model)
    for each, is_lean in ((model, True), (expected, False)):
        loop(each, Flora(each, 1e-2, rank=5, lean=is_lean, chunked_loss=True), range(2), [0])
    assert set(tiled) == {4}
    assert_same_values(model, expected, 2e-5)
