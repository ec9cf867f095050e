"""A setting that changes when a run resumes takes effect, or is refused and loses nothing."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from flora_hf.app.recipe.callbacks.meter import Meter
from tests import toy_chat
from tests.tiny import load_file
from tests.toy_chat import arguments, train, write_pairs
from tests.toy_recipe import final_weights

FLAGS = [
    "--train_file", "mine.jsonl", "--chat_template", "template.jinja", "--total_batch_size", 4, "--max_steps", 6,
    "--save_steps", 2, "--save_total_limit", 9, "--logging_steps", 1, "--learning_rate", 1e-2, "--do_predict", "false",
]  # fmt: skip
RESUME = ["--resume_from_checkpoint", "run/checkpoint-2"]


@pytest.fixture(scope="module")
def finished(chat_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    write_pairs(folder / "mine.jsonl", 26)
    write_pairs(folder / "new.jsonl", 9)
    (folder / "template.jinja").write_text(toy_chat.CHATML)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        train(chat_model, Path("run"), *FLAGS)
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "copy"))


def logged(key):
    history = json.loads(Path("run/trainer_state.json").read_text())["log_history"]
    return {entry["step"]: entry[key] for entry in history if key in entry}


@pytest.mark.slow
def test_a_new_learning_rate_schedule_and_intervals_hold_from_the_first_step(chat_model):
    changes = ["--learning_rate", 1e-4, "--max_steps", 5, "--eval_steps", 3]
    train(chat_model, Path("run"), *FLAGS, *RESUME, *changes)
    expected = {1: 1e-2, 2: 1e-2 * 5 / 6, 3: 1e-4 * 3 / 5, 4: 1e-4 * 2 / 5, 5: 1e-4 / 5}
    assert logged("learning_rate") == pytest.approx(expected)
    assert list(logged("eval_loss")) == [0, 3, 5]


@pytest.mark.parametrize("optim", ["flora", "adamw_torch"])
def test_a_new_weight_decay_takes_effect(optim, chat_model):
    flags = [*FLAGS, "--optim", optim, "--lr_scheduler_type", "constant", "--max_steps", 2]
    train(chat_model, Path("own"), *flags)
    before = load_file("own/model.safetensors")["model.embed_tokens.weight"]
    train(chat_model, Path("own"), *flags, "--resume_from_checkpoint", "true", "--max_steps", 3, "--weight_decay", 50)
    unused_token = 5  # its row has no gradient, so only the decay moves it
    torch.testing.assert_close(
        load_file("own/model.safetensors")["model.embed_tokens.weight"][unused_token], before[unused_token] / 2
    )


def test_a_new_learning_rate_still_holds_if_the_run_dies_before_its_next_checkpoint(chat_model, monkeypatch):
    for name in ("checkpoint-4", "checkpoint-6"):
        shutil.rmtree(f"run/{name}")
    Path("run/all_results.json").unlink()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):  # noqa: PT012
        patch.setattr(Meter, "on_step_begin", lambda *_, **__: 1 / 0)
        train(chat_model, Path("run"), *FLAGS, *RESUME, "--learning_rate", 1e-4)
    train(chat_model, Path("run"), *FLAGS, "--learning_rate", 1e-4)
    assert logged("learning_rate")[3] == pytest.approx(1e-4 * 4 / 6)


def test_a_smaller_micro_batch_and_a_moved_file_give_each_step_the_same_rows(chat_model):
    expected = logged("loss")
    Path("mine.jsonl").rename("moved.jsonl")
    train(
        chat_model, Path("run"), *FLAGS[2:], *RESUME, "--train_file", "moved.jsonl", "--per_device_train_batch_size", 1
    )
    assert logged("loss") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--seed 1", "seed=42, and cannot resume with 1"),
        ("--optim_args seed=1", "the seed in optim_args=None"),
        ("--max_length 20", "max_length=None, and cannot resume with 20"),
        ("--model_name_or_path run", "cannot resume with run"),
        ("--total_batch_size 8", "4 rows in a step, so resuming with 8"),
        ("--do_eval false", "do_eval=True"),
        ("--do_train false", "loads no checkpoint"),
        ("--lr_scheduler_type reduce_lr_on_plateau", "lr_scheduler_type=linear"),
        ("--train_file new.jsonl", f"--model_name_or_path {Path('run/checkpoint-6')} and another --output_dir"),
        ("--learning_rate 1e-3", "nothing would be trained. To train on, raise --num_train_epochs or --max_steps"),
        ("--max_steps 3", "has had 6 steps, and these settings ask for 3"),
    ],
)
def test_a_change_that_cannot_take_effect_is_refused(flags, message, chat_model, refused):
    before = {file: file.read_bytes() for file in Path("run").rglob("*") if file.is_file()}
    command = arguments(chat_model, "run", *FLAGS, "--resume_from_checkpoint", "true", *flags.split())
    assert message in refused(command)
    assert {file: file.read_bytes() for file in Path("run").rglob("*") if file.is_file()} == before


def test_an_edited_template_file_is_noticed(chat_model, refused):
    Path("template.jinja").write_text(toy_chat.CHATML.replace("m.role + ", "m.role | upper + "))
    assert "chat template or the tokenizer has changed" in refused(arguments(chat_model, "run", *FLAGS, *RESUME))


def test_the_advice_for_a_new_file_trains_on_it(chat_model, refused):
    flags = [*FLAGS[2:], "--train_file", "new.jsonl", "--max_steps", 2]
    assert "pass --model_name_or_path run with that other --output_dir" in refused(arguments(chat_model, "run", *flags))
    results = train("run", Path("more"), *flags)
    assert (results["train_steps"], results["train_samples"]) == (2, 8)
    assert final_weights(Path("more")) != final_weights(Path("run"))


def test_resuming_a_finished_run_as_it_is_says_that_it_trains_nothing(chat_model, capsys):
    weights = final_weights(Path("run"))
    train(chat_model, Path("run"), *FLAGS, "--resume_from_checkpoint", "true")
    assert "so nothing is trained" in capsys.readouterr().err
    assert final_weights(Path("run")) == weights
