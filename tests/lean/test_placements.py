"""Tiles, wherever the weights live."""

import subprocess

import pytest
import torch

from flora_hf import Flora
from flora_hf.lean import mlp
from flora_hf.lean.tiles import in_tiles
from tests import launch, tiny
from tests.lean import worker
from tests.placement.offload.common import assert_same_values, load, saved
from tests.placement.worker import loop


def test_ddp_and_fsdp2_in_tiles_give_the_update_of_one_process_without(tmp_path):
    command = launch.torchrun("-m", worker.__name__, tmp_path)
    done = subprocess.run(command, env=launch.ENVIRONMENT, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stderr[-6000:]
    alone = tiny.build()
    loop(alone, Flora(alone, 1e-2, rank=5, lean=False), range(2), [0, 1])
    for rank in range(2):
        results = torch.load(tmp_path / f"{rank}.pt")
        for case in worker.CASES:
            weights, tile_counts = results[case]
            assert tile_counts == {4}
            torch.testing.assert_close(weights, tiny.weights(alone), rtol=0, atol=2e-5)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("checkpointing", [False, True])
def test_offloaded_weights_train_in_tiles(checkpointing, tmp_path, monkeypatch):
    original = saved(tmp_path)
    model, expected, tiled = load(original, "disk"), load(original), []
    monkeypatch.setattr(mlp, "in_tiles", lambda *args: tiled.append(args[-1]) or in_tiles(*args))
    if checkpointing:
        model.activation_checkpointing_enable()
    for each, is_lean in ((model, True), (expected, False)):
        loop(each, Flora(each, 1e-2, rank=5, lean=is_lean, chunked_loss=True), range(2), [0])
    assert set(tiled) == {4}
    assert_same_values(model, expected, 2e-5)
