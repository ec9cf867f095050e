import json

import pytest
import torch

from flora_hf.app.cli.main import main
from tests import toy_chat, toy_pairs
from tests.gpu import DEVICE, needs_cuda, needs_device

pytestmark = needs_device
pytest.importorskip("datasets")


def train(folder, model, *flags):
    rows = toy_chat.write_pairs(folder / "rows.jsonl", 200)
    on_device = "--use_cpu", DEVICE == "cpu", "--dtype", "bfloat16"
    return toy_chat.train(model, folder / "run", "--train_file", rows, "--learning_rate", 1e-2, *on_device, *flags)


@pytest.mark.parametrize("flags", ["", pytest.param("--fp16 true", marks=needs_cuda), "--lora_rank 4"])
def test_a_chat_run_learns(flags, tmp_path):
    if "lora" in flags:
        pytest.importorskip("peft")
    results = train(tmp_path, toy_chat.save_model(tmp_path / "model"), *flags.split())
    assert results["eval_loss"] < results["before_loss"] - 0.05


def test_a_run_announces_its_time(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr("flora_hf.app.recipe.estimate.FEWEST_MULTIPLY_ADDS", 0)
    train(tmp_path, toy_chat.save_model(tmp_path / "model", num_hidden_layers=5), "--max_steps", 2)
    assert "a step will take about" in capfd.readouterr().err


@needs_cuda
def test_a_run_that_is_out_of_memory_goes_on_with_a_smaller_plan(tmp_path, capfd):
    """The run plans for all that is free, while the allocator refuses to hold the weights."""
    shape = {"hidden_size": 2048, "intermediate_size": 8192, "num_hidden_layers": 8, "num_attention_heads": 16}
    with torch.device("cuda"):
        model = toy_chat.save_model(tmp_path / "model", dtype=torch.bfloat16, **shape)
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(0.8 * 2**30 / torch.cuda.get_device_properties(0).total_memory)
    try:
        results = train(tmp_path, model, "--learning_rate", 1e-4, "--max_steps", 4, "--save_strategy", "no")
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert "Out of memory" in capfd.readouterr().err
    assert results["eval_loss"] < results["before_loss"]


def test_an_adapter_is_exported_on_the_device(tmp_path):
    pytest.importorskip("peft")
    train(tmp_path, toy_chat.save_model(tmp_path / "model"))
    main(["export", str(tmp_path / "run"), "--to", "lora", "--rank", "16", *["--use_cpu"] * (DEVICE == "cpu")])
    assert json.loads((tmp_path / "run-lora" / "export.json").read_text())["share_of_gain"] > 0.7


def test_preferences_are_learned(tmp_path):
    on_device = "--use_cpu", DEVICE == "cpu", "--dtype", "bfloat16", "--max_steps", 6
    results = toy_pairs.train(toy_chat.save_model(tmp_path), tmp_path / "run", *toy_pairs.flags(tmp_path), *on_device)
    assert results["eval_loss"] < results["before_loss"] - 0.05
