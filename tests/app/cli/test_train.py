"""`flora-hf train` on toy models: what it learns, what it saves and what it refuses."""

import json
import math
import re
import shutil
import subprocess
import sys

import pytest
import torch
import transformers as hf
from filelock import FileLock
from safetensors.torch import load

from flora_hf import __version__
from tests import launch
from tests.toy_recipe import arguments, final_weights, train

SHORT = ["--max_steps", 3, "--max_eval_samples", 3, "--max_predict_samples", 3]


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "score"), [("t5_recipe", "test_rouge1"), ("gpt2_recipe", "test_bleu")])
def test_training_raises_the_score_and_keeps_the_best_checkpoint(recipe, score, request, tmp_path, capsys):
    config = request.getfixturevalue(recipe)
    before = train(config, tmp_path / "before", "--do_train", "false")
    batches = ["--per_device_train_batch_size", 8, "--gradient_accumulation_steps", 1]
    after = train(config, tmp_path / "after", *batches, "--max_steps", 50, "--eval_steps", 20)
    assert after[score] > before[score] + 20
    history = json.loads((tmp_path / "after" / "trainer_state.json").read_text())["log_history"]
    losses = {entry["step"]: entry["eval_loss"] for entry in history if "eval_loss" in entry}
    assert list(losses) == [20, 40, 50]
    assert losses[after["best_step"]] == min(losses.values()) == pytest.approx(after["eval_loss"], rel=1e-5)
    assert len(list((tmp_path / "after").glob("checkpoint-*"))) == 2
    summary = capsys.readouterr().out
    assert all(part in summary for part in ("tokens per second", "Peak process memory", str(tmp_path / "after")))
    again = train(config, tmp_path / "again", "--do_train", "false", "--model_name_or_path", tmp_path / "after")
    assert again[score] == after[score]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "flags",
    [
        "--optim adafactor --gradient_accumulation_steps 1",
        "--optim adafactor",
        "--optim adafactor --lora_rank 4",
        "--optim_args rank=4,beta1=0.9,layerwise=true --from_scratch true --gradient_checkpointing true",
        "--dtype bfloat16 --save_strategy no",
    ],
)
@pytest.mark.parametrize("recipe", ["t5_recipe", "gpt2_recipe"])
def test_baselines_and_variants_are_other_flags(flags, recipe, request, tmp_path):
    results = train(request.getfixturevalue(recipe), tmp_path, *SHORT, *flags.split())
    assert results["train_steps"] == 3
    assert results["train_loss"] < 1.6 * math.log(17)  # a mean over the micro-batches, not a sum
    assert (tmp_path / "adapter_config.json").exists() == ("lora" in flags)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["t5_recipe", "gpt2_recipe"])
def test_lora_from_scratch_trains_the_embeddings_too_and_saves_a_model_without_adapters(recipe, request, tmp_path):
    config = request.getfixturevalue(recipe)
    flags = [*SHORT, "--from_scratch", "true", "--optim_args", "rank=full,beta1=0.9"]
    results = train(config, tmp_path / "lora", *flags, "--lora_rank", 2)
    train(config, tmp_path / "start", *flags, "--learning_rate", 1e-30, "--max_steps", 1, "--do_predict", "false")
    start, end = (load(final_weights(tmp_path / run)) for run in ("start", "lora"))
    assert start.keys() == end.keys()
    ranks = {key: torch.linalg.matrix_rank(end[key] - start[key], atol=1e-5) for key in end if end[key].ndim == 2}
    assert {int(rank) for key, rank in ranks.items() if re.search(r"\.(q|wo|c_attn|c_fc)\.", key)} == {2}
    assert ranks.get("shared.weight", ranks.get("transformer.wte.weight")) > 2
    again = train(config, tmp_path / "again", *SHORT, "--do_train", "false", "--model_name_or_path", tmp_path / "lora")
    assert again["eval_loss"] == pytest.approx(results["eval_loss"], rel=1e-4)

    (tmp_path / "lora" / "all_results.json").unlink()
    train(config, tmp_path / "lora", *flags, "--lora_rank", 2)  # resumes from the last checkpoint
    torch.testing.assert_close(load(final_weights(tmp_path / "lora")), end, rtol=0, atol=0)


def test_language_modeling_on_plain_text(gpt2_recipe, tmp_path):
    (text := tmp_path / "text.txt").write_text("w1 w2 w3 w4\n" * 40)
    files = [part for split in ("train", "validation", "test") for part in (f"--{split}_file", text)]
    flags = ["--task", "language-modeling", "--block_size", 8, "--predict_on_start", "true", *files]
    results = train(gpt2_recipe, tmp_path / "run", *flags)
    assert results["test_perplexity"] < results["before_perplexity"] / 2


def test_empty_and_cut_rows_are_counted_and_an_edited_file_is_read_anew(t5_recipe, tmp_path):
    for repeats in (1, 2):
        (file := tmp_path / "test.csv").write_text(
            "document,summary\n" + f"w1,\n ,w2\nw1,w1\n{'w1 ' * 30},w2\n" * repeats
        )
        results = train(t5_recipe, tmp_path / str(repeats), "--do_train", "false", "--test_file", file)
        assert [results[f"test_{count}"] / repeats for count in ("samples", "rows_skipped", "rows_cut")] == [2, 2, 1]


@pytest.mark.slow
def test_a_data_set_by_name_gives_what_its_files_give(gpt2_recipe, tmp_path):
    (tmp_path / "set").mkdir()
    for split in ("train", "validation", "test"):
        shutil.copy(gpt2_recipe.with_name(f"{split}.jsonl"), tmp_path / "set")
    train(gpt2_recipe, tmp_path / "named", "--dataset_name", tmp_path / "set", *SHORT)
    train(gpt2_recipe, tmp_path / "files", *SHORT)
    assert final_weights(tmp_path / "named") == final_weights(tmp_path / "files")


def test_an_architecture_by_name_trains_from_scratch(gpt2_recipe, tmp_path, refused):
    config = json.loads(gpt2_recipe.read_text()) | {"model_name_or_path": None, "model_type": "gpt2"}
    (file := tmp_path / "config.json").write_text(json.dumps(config))
    assert "needs a task on text, and a tokenizer_name" in refused(arguments(file, tmp_path / "run"))
    flags = ["--tokenizer_name", gpt2_recipe.with_name("model"), "--config_overrides"]
    assert "vocab_size=17" in refused(arguments(file, tmp_path / "run", *flags, "vocab_size=9"))
    train(file, tmp_path / "run", *flags, "vocab_size=17,n_embd=24,n_layer=1")
    assert hf.AutoModelForCausalLM.from_pretrained(tmp_path / "run").lm_head.weight.shape == (17, 24)


@pytest.mark.slow
def test_traced_memory_holds_what_each_optimizer_keeps(gpt2_recipe, tmp_path):
    shape = ["--from_scratch", "true", "--config_overrides", "n_embd=256", "--trace_memory", "true", *SHORT]
    flora, adamw = (
        train(gpt2_recipe, tmp_path / optim, *shape, "--optim", optim) for optim in ("flora", "adamw_torch")
    )
    weights = flora["trained_weights_mib"]
    assert weights < flora["peak_tensor_mib"] < 2 * weights
    assert adamw["peak_tensor_mib"] > 4 * weights


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lerning_rate 1", "Unknown option 'lerning_rate' on the command line. Did you mean 'learning_rate'?"),
        ("--rank 4", "--optim_args rank="),
        ("--max_steps many", "invalid int value: 'many'"),
        ("--learning_rate -1", "learning_rate must be above 0"),
        ("--max_train_samples 0", "max_train_samples must be at least 1"),
        ("--optim_args rnak=4", "Did you mean 'rank'?"),
        ("--optim_args target_modules=nothing", "matches no trainable matrix"),
        ("--test_file missing.jsonl", "--test_file missing.jsonl does not exist"),
        ("--text_column body", "the column 'body' is missing"),
        ("--model_name_or_path ./nowhere", "./nowhere does not exist"),
        ("--resume_from_checkpoint true", "no complete checkpoint"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(flags, message, t5_recipe, tmp_path, refused):
    assert message in refused(arguments(t5_recipe, tmp_path, *flags.split()))
    assert not list(tmp_path.iterdir())


def test_unknown_commands_configs_and_scripts(refused):
    assert "Did you mean 'train'?" in refused(["trian"])
    assert "Did you mean 'gpt2-iwslt'?" in refused(["train", "gpt2-iwlst"])
    assert "nowhere.py does not exist" in refused(["run", "nowhere.py"])


def test_a_missing_extra_says_how_to_install_it(t5_recipe, tmp_path, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "peft", None)
    assert "pip install peft" in refused(arguments(t5_recipe, tmp_path, "--lora_rank", 2))


@pytest.mark.slow
def test_a_run_never_overwrites_another_unasked(gpt2_recipe, tmp_path, refused):
    (tmp_path / "notes.txt").write_text("mine")
    assert "is not empty" in refused(arguments(gpt2_recipe, tmp_path))
    train(gpt2_recipe, tmp_path, "--overwrite_output_dir")
    first = final_weights(tmp_path)
    assert "holds a finished run" in refused(arguments(gpt2_recipe, tmp_path))
    assert "seed=42, not 1" in refused(arguments(gpt2_recipe, tmp_path, "--seed", 1))
    refused(arguments(gpt2_recipe, tmp_path, "--overwrite_output_dir", "--optim_args", "target_modules=nothing"))
    resume = ["--resume_from_checkpoint", "true"]
    assert "rank=8, but now rank=4" in refused(arguments(gpt2_recipe, tmp_path, *resume, "--optim_args", "rank=4"))
    assert "optim=flora" in refused(arguments(gpt2_recipe, tmp_path, *resume, "--optim", "sgd"))
    with FileLock(tmp_path / ".lock"):
        assert "Another run is writing" in refused(arguments(gpt2_recipe, tmp_path, "--overwrite_output_dir"))
    assert final_weights(tmp_path) == first

    train(gpt2_recipe, tmp_path, "--overwrite_output_dir", "--max_steps", 2)
    assert [path.name for path in tmp_path.glob("checkpoint-*")] == ["checkpoint-2"]
    train(gpt2_recipe, tmp_path, *resume)  # on to 6 steps
    assert final_weights(tmp_path) == first
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("--version", __version__),
        ("--help", "t5-small-xsum"),
        ("train --help", "rank=256"),
        ("plan --help", "--memory"),
        ("sweep --help", "--retry"),
        ("report --help", "--plots"),
    ],
)
def test_help_answers_without_loading_torch(command, expected):
    run = [sys.executable, "-X", "importtime", "-m", "flora_hf", *command.split()]
    done = subprocess.run(run, capture_output=True, text=True, check=True, timeout=launch.TIME_LIMIT)
    assert expected in done.stdout
    assert " torch" not in done.stderr


SCRIPT = """
import sys
from transformers import HfArgumentParser, Trainer, TrainingArguments
from beside import tiny

if __name__ == "__main__":
    (args,) = HfArgumentParser(TrainingArguments).parse_args_into_dataclasses()
    trainer = Trainer(tiny.build(), args, train_dataset=tiny.examples())
    trainer.train()
    sys.exit(trainer.optimizer.optimizer.config.rank)
"""


@pytest.mark.slow
def test_run_gives_the_flag_to_a_script_that_never_imports_flora_hf(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "beside.py").write_text("from tests import tiny")
    flags = f"--optim flora --optim_args rank=7 --output_dir {tmp_path} --use_cpu --max_steps 1".split()
    command = [sys.executable, "-m", "flora_hf", "run", tmp_path / "script.py", *flags]
    assert subprocess.run(command, env=launch.ENVIRONMENT, timeout=launch.TIME_LIMIT).returncode == 7


def test_the_trained_model_generates_with_its_cache(gpt2_recipe, tmp_path):
    train(gpt2_recipe, tmp_path, *SHORT)
    assert hf.AutoConfig.from_pretrained(tmp_path).use_cache
