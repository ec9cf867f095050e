"""Packed runs, a finished run and an export that `786a9e1` stored. It held out single rows, whatever their prompt."""

import json
from pathlib import Path

import pytest
import torch

from tests import toy_chat
from tests.app.export import runs
from tests.release import write
from tests.release.stored import assert_ends_as_the_release_did, enter_copy_of

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _in_a_copy_of_the_release(tmp_path, monkeypatch):
    enter_copy_of("786a9e1", tmp_path, monkeypatch)


@pytest.mark.parametrize("name", write.PACKED_RUNS)
def test_an_interrupted_run_resumes_with_the_split_that_it_began_with(name, capsys):
    state = torch.load(f"{name}/checkpoint-3/optimizer.pt", weights_only=True)
    assert state["param_groups"][0]["flora"]["format_version"] == 3
    config, flags = write.PACKED_RUNS[name]
    toy_chat.train("small-model", Path(name), *flags, config=config)
    assert f"Resuming from {Path(name, 'checkpoint-3')}" in capsys.readouterr().err
    assert Path(name, "held_out.txt").read_text() == Path(f"{name}-held-out.txt").read_text()
    assert_ends_as_the_release_did(name)


def test_a_finished_run_exports_with_the_rows_that_it_held_out():
    stored = json.loads(Path("finished-lora/export.json").read_text())
    report = runs.export("finished", "lora", Path("again"), "--rank", 4)
    for name in ("base_loss", "trained_loss"):
        assert report[name] == pytest.approx(stored[name], rel=1e-4)


def test_an_exported_adapter_is_trained_on_and_a_finished_run_is_overwritten():
    flags = "--train_file", "prompts.jsonl", "--max_steps", 1, "--train_val_split", 0.2, "--allow_overlap", "true"
    stored = json.loads(Path("finished-lora/export.json").read_text())
    results = toy_chat.train("finished-lora", Path("next"), *flags)
    assert results["before_loss"] == pytest.approx(stored["exported_loss"], rel=1e-2)
    toy_chat.train("small-model", Path("finished"), *flags, "--overwrite_output_dir", "true", "--lora_rank", 2)
    assert [file.name for file in Path("finished").glob("*.safetensors")] == ["adapter_model.safetensors"]
