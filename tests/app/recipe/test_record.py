"""A resumed run's settings are compared by what they mean."""

import inspect
from pathlib import Path

import pytest
import transformers

from flora_hf.app.cli.main import main
from flora_hf.app.recipe.folder.record import RunRecord
from flora_hf.compat.transformers import checkpointing_option
from tests import toy_chat, toy_recipe
from tests.release import write
from tests.release.stored import assert_ends_as_the_release_did, enter_copy_of

SETTINGS = {"task": "chat", "optim": "flora", "optim_args": "beta1=0.9", "train_file": "a.jsonl", "memory": "8GiB"}
RECORD = RunRecord(
    SETTINGS | {"dtype": "fast", "do_train": True},
    {},
    {"dtype": "bfloat16", "optim_args": "rank=32,beta1=0.9", "learning_rate": 4e-5, "activation_checkpointing": True},
)


@pytest.mark.parametrize(
    "same",
    [
        {"optim_args": " beta1=9e-1, update=Orthogonal,kappa=1000,momentum_rank=32,seed=42,"},
        {"optim_args": "rank=32,beta1=0.9", "learning_rate": 4e-5, "dtype": "bfloat16"},
        {"gradient_checkpointing": True, "seed": 42, "max_held_out": 500},
        {"memory": "8192M", "train_file": "./a.jsonl"},
    ],
)
def test_another_spelling_is_no_change(same):
    assert RECORD.changes(RECORD.settings | same) == {}


@pytest.mark.parametrize(
    ("other", "changes"),
    [
        ({"optim_args": "beta1=0.9,update=adafactor"}, {"update": ("orthogonal", "adafactor")}),
        ({"optim_args": "beta1=0.9,rank=256"}, {"rank": (32, 256)}),
        ({"optim_args": ""}, {"beta1": (0.9, None)}),
        ({"seed": 1}, {"seed": (42, 1)}),
        ({"learning_rate": 5e-5}, {"learning_rate": (4e-5, 5e-5)}),  # the Trainer's default, but not this run's
        ({"gradient_checkpointing": False}, {checkpointing_option(): (True, False)}),
    ],
)
def test_another_meaning_is_a_change(other, changes):
    assert RECORD.changes(RECORD.settings | other) == changes


def test_a_run_under_the_default_rule_refuses_adafactor_and_accepts_its_own_rule(tmp_path, monkeypatch, refused):
    enter_copy_of("4acc541", tmp_path, monkeypatch)
    command = toy_chat.arguments("chat-model", "chat", *write.CHAT_RUNS["chat"], "--optim_args")
    assert "update=orthogonal, not adafactor" in refused([*command, "rank=8,update=adafactor"])
    main([*command, "rank=8,update=orthogonal"])
    assert_ends_as_the_release_did("chat")


@pytest.mark.slow
def test_a_run_of_the_first_release_keeps_adafactor_in_its_new_record(tmp_path, monkeypatch, refused):
    enter_copy_of("8c19a9b", tmp_path, monkeypatch)
    command = toy_recipe.arguments("toy.json", "recipe", "--save_steps", 3)
    for _ in range(2):
        assert "update=adafactor, not orthogonal" in refused([*command, "--optim_args", "rank=8,update=orthogonal"])
        main(command)
        Path("recipe/all_results.json").unlink()


def test_the_trainers_arguments_are_built_once_and_we_never_change_them(chat_model, tmp_path, monkeypatch):
    built, changed, kind = [], [], transformers.TrainingArguments
    post_init = kind.__post_init__

    def note_changes(self, name, value):
        if inspect.currentframe().f_back.f_globals["__name__"].startswith("flora_hf"):
            changed.append(name)
        object.__setattr__(self, name, value)

    monkeypatch.setattr(kind, "__post_init__", lambda self: (post_init(self), built.append(self)))
    monkeypatch.setattr(kind, "__setattr__", note_changes)
    toy_chat.train(chat_model, tmp_path / "run", "--train_file", toy_chat.write_pairs(tmp_path / "a.jsonl", 8))
    assert (len(built), changed) == (1, [])
