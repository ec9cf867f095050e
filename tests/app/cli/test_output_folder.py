"""A run deletes only what a run wrote, notices a base that was swapped, and saves a model that loads as its base."""

import json
import os
import shutil
import stat
import sys
from pathlib import Path

import pytest
import transformers as hf

from tests import toy_chat
from tests.app.export import runs
from tests.app.models.checkpoints import command, edit_json, interrupt, train

OVERWRITE = "--overwrite_output_dir", "true"


def files_in(folder):
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture
def base(chat_model, tmp_path):
    return Path(shutil.copytree(chat_model, tmp_path / "base"))


def test_overwriting_deletes_all_of_the_earlier_run_and_nothing_of_the_users(base, chat_model, tmp_path):
    (base / "LICENSE").write_text("The first model's licence")
    words = toy_chat.tokenizer()
    words.chat_template = {"default": toy_chat.CHATML, "tool_use": toy_chat.QWEN3}
    words.save_pretrained(base)
    train(base, run := tmp_path / "run", "--lora_rank", 2)
    assert {"LICENSE", "additional_chat_templates/tool_use.jinja", "adapter_config.json"} < files_in(run).keys()
    mine = dict.fromkeys(["adapter_train.jsonl", "model_notes.md", "checkpoint-notes/a.txt", "runs/b.txt"], b"mine")
    for name, content in mine.items():
        (run / name).parent.mkdir(exist_ok=True)
        (run / name).write_bytes(content)
    train(chat_model, run, *OVERWRITE)
    train(chat_model, tmp_path / "fresh")
    assert files_in(run).keys() == files_in(tmp_path / "fresh").keys() | mine.keys()
    assert mine.items() < files_in(run).items()


@pytest.mark.parametrize("name", ["config.json", "model.safetensors", "all_results.json", "checkpoint-5/notes.txt"])
def test_a_file_of_the_users_under_a_name_that_a_run_uses_is_never_replaced(name, chat_model, tmp_path, refused):
    (file := tmp_path / "run" / name).parent.mkdir(parents=True)
    file.write_text("mine")
    assert "which no run of flora-hf wrote" in refused(command(chat_model, tmp_path / "run", *OVERWRITE))
    assert file.read_text() == "mine"


@pytest.mark.slow
def test_no_input_is_overwritten_nor_the_base_of_one(chat_model, tmp_path, refused):
    train(chat_model, first := tmp_path / "first")
    train(first, adapter := tmp_path / "adapter", "--lora_rank", 2)
    before = files_in(first)
    for model, role in [(first, "The model"), (first / "checkpoint-2", "The model"), (adapter, "The model's base")]:
        assert f"{role} {first}" in refused(command(model, first, *OVERWRITE))
    assert files_in(first) == before


@pytest.mark.slow
def test_a_base_that_changed_in_its_place_is_noticed(base, tmp_path, refused):
    interrupt(base, tmp_path / "stopped")
    train(base, tmp_path / "adapter", "--lora_rank", 2)
    toy_chat.save_model(base, seed=5)
    assert f"The base model {base} has other weights" in refused(command(base, tmp_path / "stopped"))
    assert f"The base {base} has other weights" in refused(command(tmp_path / "adapter", tmp_path / "next"))


@pytest.mark.slow
@pytest.mark.parametrize("epochs", [1, 2])
def test_more_epochs_keep_the_better_model_and_the_card_names_its_step(epochs, chat_model, tmp_path):
    """The held-out reply begins as the trained one does, so its loss falls at first and then rises."""
    files = {"train": [(f"Say {n}.", "It is red") for n in range(64)], "validation": [("Say it.", "It is blue, green")]}
    flags = ["--total_batch_size", 2, "--learning_rate", 3e-2, "--lr_scheduler_type", "constant", "--eval_steps", 8]
    for split, rows in files.items():
        rows = [{"question": asked, "answer": reply} for asked, reply in rows]
        flags += f"--{split}_file", toy_chat.write(tmp_path / f"{split}.jsonl", rows)
    first = toy_chat.train(chat_model, run := tmp_path / "run", *flags, "--num_train_epochs", epochs)
    kept = runs.load(run).state_dict()
    later = toy_chat.train(chat_model, run, *flags, "--num_train_epochs", 4, "--resume_from_checkpoint", "true")
    history = json.loads((run / "trainer_state.json").read_text())["log_history"]
    assert max(entry.get("eval_loss", 0) for entry in history if entry["step"] > 32 * epochs) > first["eval_loss"]
    assert later["best_step"] == first.get("best_step", 32)
    assert all(weight.equal(kept[name]) for name, weight in runs.load(run).state_dict().items())
    assert f"kept the weights of step {later['best_step']}" in (run / "README.md").read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")
def test_the_weights_get_the_permissions_of_the_other_files(chat_model, tmp_path):
    earlier = os.umask(0o027)
    try:
        train(chat_model, tmp_path / "run")
    finally:
        os.umask(earlier)
    files = [tmp_path / "run" / "config.json", *tmp_path.glob("run/**/*.safetensors")]
    assert [stat.S_IMODE(file.stat().st_mode) for file in files] == [0o640] * 3


def test_code_that_comes_with_a_model_is_kept_and_is_never_run(base, tmp_path, refused, monkeypatch):
    code = "import transformers\nclass Mine(transformers.LlamaForCausalLM):\n    pass\n"
    (base / "modeling_mine.py").write_text(code)
    edit_json(base / "config.json", auto_map={"AutoModelForCausalLM": "modeling_mine.Mine"})
    train(base, tmp_path / "run")
    assert not any(name.endswith("modeling_mine") for name in sys.modules)
    monkeypatch.setattr(hf.dynamic_module_utils, "HF_MODULES_CACHE", str(tmp_path / "modules"))
    monkeypatch.syspath_prepend(tmp_path / "modules")
    assert type(runs.load(tmp_path / "run", trust_remote_code=True)).__name__ == "Mine"

    edit_json(base / "config.json", model_type="mine", auto_map={"AutoConfig": "modeling_mine.MineConfig"})
    assert "needs the Python code in its own repository" in refused(command(base, tmp_path / "other"))
