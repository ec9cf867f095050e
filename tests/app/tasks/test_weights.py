"""`--train_file FILE:WEIGHT`."""

import os
from collections import Counter
from pathlib import Path

import pytest

from flora_hf.app.files.paths import split_weight
from flora_hf.app.recipe.settings.reading import merge_settings
from tests import toy_chat
from tests.app.tasks.test_held_out import load


@pytest.fixture(autouse=True)
def _two_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, count in {"mine": 10, "large": 50}.items():
        texts = [f"{name} {n}" for n in range(count)]
        rows = [{"prompt": text, "completion": "Yes", "text": text, "label": "a" + name} for text in texts]
        toy_chat.write(Path(f"{name}.jsonl"), rows)


def origins(split, name=""):
    return Counter(where for where in split.rows["where"] if where.startswith(name))


@pytest.mark.parametrize("task", ["chat", "language-modeling", "text-classification"])
def test_training_rows_repeat_and_the_held_out_rows_stay_as_without_weights(task):
    plain = load(task, train_file=["mine.jsonl", "large.jsonl"], train_val_split=0.3)
    splits = load(task, train_file=["mine.jsonl:3", "large.jsonl:0.5"], train_val_split=0.3)
    assert origins(splits["validation"]) == origins(plain["validation"])
    assert origins(splits["validation"], "mine")
    train = splits["train"]
    assert not origins(splits["validation"]) & origins(train)
    assert origins(train, "mine") == dict.fromkeys(origins(plain["train"], "mine"), 3)
    sample, large = origins(train, "large"), list(origins(plain["train"], "large"))
    assert (len(sample), {*sample.values()}) == (round(len(large) / 2), {1})
    assert sample.keys() != {*large[: len(sample)]}
    assert train.lengths.tolist() == [len(ids) for ids in train.rows["input_ids"]]


def test_a_limit_counts_rows_before_they_repeat():
    train = load("chat", train_file=["mine.jsonl:2.5", "large.jsonl"], max_train_samples=14)["train"]
    assert sorted(origins(train, "mine").values()) == [2] * 5 + [3] * 5
    assert [*origins(train, "large")] == [f"large.jsonl, line {n}" for n in range(1, 5)]
    assert len(load("chat", train_file=["mine.jsonl:2", "large.jsonl"], max_train_samples=10)["train"].rows) == 20


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such names")
def test_a_colon_may_be_part_of_a_path():
    for name in ("12:30", "12", "C"):
        Path(name).mkdir()
    expected = {
        "12:30": ("12:30", 1), "12:30:2": ("12:30", 2), "1*:30": ("1*:30", 1), "*.jsonl:1e-1": ("*.jsonl", 0.1),
        r"C:\a.csv": (r"C:\a.csv", 1), r"C:\a.csv:2": (r"C:\a.csv", 2), "C:/5": ("C:/5", 1),
    }  # fmt: skip
    assert {source: split_weight(source) for source in expected} == expected


@pytest.mark.parametrize(
    "value", ["[mine.jsonl:3, large.jsonl]", "\n- mine.jsonl: 3\n- large.jsonl", "{mine.jsonl: 3}"]
)
def test_a_config_gives_weights(value):
    Path("mine.yaml").write_text(f"extends: chat\nmodel_name_or_path: any\ntrain_file: {value}\n")
    options = merge_settings(Path("mine.yaml"), [], "here").task
    assert (options.paths_of("train")[0], options.weights) == ("mine.jsonl", [3, 1] if "large" in value else [3])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        *((f"--train_file mine.jsonl:{bad}", f"the weight '{bad}'") for bad in ("0", "-1", "1,5", "nan", "1e9", "")),
        ("--train_file absent.jsonl:2", "absent.jsonl does not exist"),
        ("--train_file mine.jsonl --validation_file large.jsonl:2", "Only --train_file takes a weight"),
    ],
)
def test_a_bad_weight_is_refused(flags, words, refused):
    assert words in refused(toy_chat.arguments("no-model", "run", *flags.split()))


def test_a_run_trains_on_the_mix_with_replay_and_cannot_resume_with_other_weights(chat_model, refused):
    flags = "--replay_file", "large.jsonl", "--total_batch_size", 5, "--do_eval", "false", "--do_predict", "false"
    results = toy_chat.train(chat_model, Path("run"), *flags, "--train_file", "mine.jsonl:2")
    names = "train_samples", "train_rows_weighted", "train_rows_replayed", "train_steps"
    assert [results[name] for name in names] == [10, 20, 5, 5]
    other = "--train_file", "mine.jsonl:3", "--resume_from_checkpoint", "true"
    assert "train data has changed" in refused(toy_chat.arguments(chat_model, "run", *flags, *other))
