"""A run whose validation loss ends above its start saves better weights, and says so."""

import io
import json
import math
import weakref

import pytest
import torch
from safetensors.torch import load_file

from flora_hf.app.cli.main import main
from flora_hf.app.recipe import attempts
from flora_hf.app.recipe.trainer import RecipeTrainer
from tests import launch, toy_chat, toy_pairs, toy_recipe
from tests.app.export import runs
from tests.toy_chat import train

TOO_HIGH = "--learning_rate", 30, "--max_steps", 2


@pytest.fixture(autouse=True)
def _as_by_default(monkeypatch):
    monkeypatch.setattr(toy_chat, "KEEP_WORSE", ())


@pytest.fixture
def rows(tmp_path):
    return "--train_file", toy_chat.write_pairs(tmp_path / "rows.jsonl", 20)


def weights(folder):
    return {name: weight for file in folder.glob("model*.safetensors") for name, weight in load_file(file).items()}


def assert_same_weights(one, other):
    assert weights(one)
    torch.testing.assert_close(weights(one), weights(other), rtol=0, atol=0)


@pytest.fixture
def one_model_at_a_time(monkeypatch):
    earlier, load_model = [], attempts.load_model

    def load(*args):
        assert not any(weight() is not None for weight in earlier)
        model, rest = load_model(*args)
        earlier.extend(map(weakref.ref, model.parameters()))
        return model, rest

    monkeypatch.setattr(attempts, "load_model", load)


@pytest.mark.usefixtures("one_model_at_a_time")
def test_the_starting_weights_are_saved_and_everything_says_so(
    chat_model, rows, tmp_path, capsys, refused, monkeypatch
):
    flags = *rows, *TOO_HIGH, "--save_strategy", "no"
    results = train(chat_model, run := tmp_path / "run", *flags)
    assert_same_weights(run, chat_model)
    assert (results["best_step"], results["worse_step"]) == (0, 2)
    assert results["worse_eval_loss"] > results["before_loss"] == pytest.approx(results["eval_loss"])
    printed, card = capsys.readouterr().out, (run / "README.md").read_text(encoding="utf-8")
    for text in (printed, card):
        assert f"to {results['worse_eval_loss']:.4f} after step 2. The saved model has its starting weights" in text
        assert "perplexity" not in text
        assert "fine-tune" not in text
    assert "Try --learning_rate 6," in printed
    assert "To use it" not in printed

    assert f"name {run / 'checkpoint-2'}" in refused(runs.arguments(run, "model", tmp_path / "export"))
    monkeypatch.setattr("sys.stdin", io.StringIO())
    monkeypatch.setattr("huggingface_hub.constants.HF_HOME", str(tmp_path / "home"))
    main(["chat", str(run), "--use_cpu"])
    assert "kept its starting weights" in capsys.readouterr().err

    monkeypatch.undo()
    again = train(chat_model, run, *flags, "--resume_from_checkpoint", "true", "--keep_worse_weights", "true")
    assert again["eval_loss"] == results["worse_eval_loss"]
    assert_same_weights(run, run / "checkpoint-2")


@pytest.mark.parametrize("eval_steps", [1, 3])
def test_the_best_checkpoint_is_saved_when_the_loss_ends_as_nan(chat_model, rows, eval_steps, tmp_path, monkeypatch):
    log = RecipeTrainer.log

    def log_and_diverge(trainer, logs, *args):
        if "loss" in logs and trainer.state.global_step == 3:
            next(trainer.model.parameters()).data.fill_(math.nan)
        log(trainer, logs, *args)

    monkeypatch.setattr(RecipeTrainer, "log", log_and_diverge)
    schedule = "--max_steps", 3, "--eval_steps", eval_steps, "--logging_steps", 1, "--learning_rate", 1e-2
    saving = "--save_steps", 1, "--save_total_limit", 9, "--do_predict", "false"
    (row,) = toy_pairs.rows(1)
    held = toy_chat.write(tmp_path / "held.jsonl", [{"messages": row["prompt"] + row["chosen"]}])
    results = train(chat_model, run := tmp_path / "run", *rows, "--validation_file", held, *schedule, *saving)
    losses = {}
    for step in (1, 2):
        total, tokens = toy_pairs.log_prob(runs.load(run / f"checkpoint-{step}"), toy_chat.tokenizer(), row, "chosen")
        losses[step] = -total.item() / tokens
    best = min(losses, key=losses.get)
    assert (results["best_step"], results["eval_loss"]) == (best, pytest.approx(losses[best], abs=1e-4))
    assert math.isnan(results["worse_eval_loss"])
    assert_same_weights(run, run / f"checkpoint-{best}")
    assert (run / "checkpoint-3" / "whole").exists()
    assert f"The saved model has the weights of step {best}." in (run / "README.md").read_text(encoding="utf-8")


def test_a_run_on_pairs_from_an_adapter_goes_back_to_the_merged_model(chat_model, tmp_path):
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(r=2, target_modules=["v_proj"], init_lora_weights=False)
    adapted = peft.get_peft_model(runs.load(chat_model), config)
    adapted.save_pretrained(tmp_path / "adapter")
    adapted.merge_and_unload().save_pretrained(tmp_path / "merged")
    swapped = [row | {"chosen": row["rejected"], "rejected": row["chosen"]} for row in toy_pairs.TRAIN]
    results = toy_pairs.train(tmp_path / "adapter", tmp_path / "run", *toy_pairs.flags(tmp_path, swapped))
    assert (results["best_step"], results["eval_loss"]) == (0, pytest.approx(math.log(2)))
    torch.testing.assert_close(weights(tmp_path / "run"), weights(tmp_path / "merged"))


@pytest.mark.slow
@pytest.mark.usefixtures("one_model_at_a_time")
def test_an_offloaded_run_goes_back_to_its_start(rows, tmp_path):
    model = toy_chat.save_model(tmp_path / "model", hidden_size=128, intermediate_size=1152, num_hidden_layers=6)
    pinned = "--activation_checkpointing", "false", "--per_device_train_batch_size", 2, "--total_batch_size", 2
    small = "--memory", "9MiB", "--optim_args", "rank=8,embeddings=true,weight_bits=16", "--do_predict", "false"
    train(model, run := tmp_path / "run", *rows, *TOO_HIGH, *pinned, *small)
    assert "disk" in json.loads((run / "run.json").read_text())["chosen"]["device_map"].values()
    assert_same_weights(run, model)


@pytest.mark.slow
def test_two_processes_go_back_to_their_start(chat_model, rows, tmp_path):
    flags = *rows, *TOO_HIGH, "--total_batch_size", 4
    launch.run(launch.torchrun("-m", "flora_hf", *toy_chat.arguments(chat_model, tmp_path / "run", *flags)))
    assert_same_weights(tmp_path / "run", chat_model)


def test_the_papers_configs_and_sweeps_keep_what_a_bad_rate_gave(gpt2_recipe, chat_model, rows, tmp_path, launched):
    flags = *TOO_HIGH, "--eval_on_start", "true", "--do_predict", "false"
    paper = toy_recipe.train(gpt2_recipe, tmp_path / "paper", *flags)
    settings = {"model_name_or_path": str(chat_model), "learning_rate": 30, "max_steps": 2, "do_predict": False}
    sweep = {"config": "chat", "settings": settings, "methods": {"FLORA": {}}}
    (file := tmp_path / "bad.json").write_text(json.dumps(sweep))
    main(["sweep", str(file), "--output_dir", str(tmp_path / "sweep"), "--stages", "final", *map(str, rows)])
    (swept,) = (json.loads(path.read_text()) for path in (tmp_path / "sweep").rglob("all_results.json"))
    for results in (paper, swept):
        assert results["eval_loss"] > results["before_loss"]
