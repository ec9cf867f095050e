import json

import pytest
import torch

from flora_hf.app.cli.main import main
from tests import imitated_gpu, toy_chat, toy_pairs
from tests.gpu import needs_cuda

pytestmark = needs_cuda
pytest.importorskip("datasets")


def train(folder, model, *flags):
    rows = toy_chat.write_pairs(folder / "rows.jsonl", 80)
    on_device = "--use_cpu", False, "--dtype", "bfloat16", "--max_reply_length", 4
    return toy_chat.train(model, folder / "run", "--train_file", rows, "--learning_rate", 1e-2, *on_device, *flags)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("flags", ["--lora_rank 4", "", "--fp16 true"])
def test_a_chat_run_learns(flags, tmp_path):
    if "lora" in flags:
        pytest.importorskip("peft")
    results = train(tmp_path, toy_chat.save_model(tmp_path / "model"), *flags.split())
    assert results["eval_loss"] < results["before_loss"] - 0.05


def test_a_run_that_is_out_of_memory_goes_on_with_a_smaller_plan(tmp_path, capfd):
    """The run plans for all that is free, while the allocator leaves too little beside the weights."""
    width = 256 if imitated_gpu.is_active else 2048  # a real GPU's libraries take memory too
    shape = {"hidden_size": width, "intermediate_size": 4 * width, "num_hidden_layers": 6, "num_attention_heads": 16}
    model = toy_chat.save_model(tmp_path / "model", dtype=torch.bfloat16, **shape)
    torch.cuda.empty_cache()
    limit = torch.cuda.memory_reserved() + 1.25 * (model / "model.safetensors").stat().st_size
    torch.cuda.set_per_process_memory_fraction(limit / torch.cuda.get_device_properties(0).total_memory)
    flags = "--learning_rate 1e-3 --max_steps 2 --total_batch_size 1 --optim_args rank=8"
    results = train(tmp_path, model, *flags.split())
    assert "Out of memory" in capfd.readouterr().err
    assert results["eval_loss"] < results["before_loss"]


def test_an_adapter_is_exported_on_the_device(tmp_path):
    pytest.importorskip("peft")
    train(tmp_path, toy_chat.save_model(tmp_path / "model"))
    main(["export", str(tmp_path / "run"), "--to", "lora", "--rank", "16", "--with_embeddings_and_norms"])
    assert json.loads((tmp_path / "run-lora" / "export.json").read_text())["share_of_gain"] > 0.7


def test_preferences_are_learned(tmp_path):
    on_device = "--use_cpu", False, "--dtype", "bfloat16", "--max_steps", 6
    results = toy_pairs.train(toy_chat.save_model(tmp_path), tmp_path / "run", *toy_pairs.flags(tmp_path), *on_device)
    assert results["eval_loss"] < results["before_loss"] - 0.05
