"""The replies in a run's summary, and `flora-hf report` of runs."""

import json
import re
import shutil

import pytest

from flora_hf.app.cli.main import main
from flora_hf.app.recipe.report import summary
from flora_hf.app.tasks.chat.template import Template
from tests import toy_chat
from tests.app.tasks.test_chat_templates import turns
from tests.release.stored import DATA

QUICK = "--max_steps", 2, "--do_predict", "false"


def test_the_summary_shows_replies_as_text_and_the_card_shows_none(chat_model, tmp_path, capsys):
    held = [{"question": "Say\nit \x1b[2J\x9b\u202e.", "answer": "Start " + "word " * 60 + "end"}]
    files = toy_chat.write_pairs(tmp_path / "rows.jsonl", 8), toy_chat.write(tmp_path / "held.jsonl", held)
    flags = "--train_file", files[0], "--validation_file", files[1], "--system_prompt", "Be \x1b\x9b.", "--max_steps", 2
    toy_chat.train(chat_model, run := tmp_path / "run", *flags, "--learning_rate", 1e-2)
    printed, logged = capsys.readouterr()
    assert not re.search("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202e]", printed + logged)
    assert "Prompt    Say it \\x1b[2J\\x9b\\u202e.\n" in printed
    assert re.search(r"^Expected  Start word.{80,99} \[\.\.\.\] .{80,99}word end\nBefore .*\nAfter ", printed, re.M)
    (row,) = json.loads((run / "replies.json").read_bytes())
    assert f"After     {' '.join(row['after'].split())}\n" in printed
    assert f"All replies are in {run / 'replies.json'}" in printed
    assert "rests on 1 row, too few to judge by" in printed
    assert not re.search("Say|word", (run / "README.md").read_text(encoding="utf-8"))


@pytest.mark.parametrize("family", toy_chat.FAMILIES)
def test_the_last_question_is_found_in_a_prompt(family):
    template = Template(toy_chat.tokenizer(family), None)
    for conversation in (turns("Why?"), turns("First.", "So.", "Why?")):
        assert template.last_question(template.render(conversation, prompting=True)) == "Why?"


@pytest.mark.parametrize(("rows", "tokens", "are_few"), [(29, 0, True), (30, 0, False), (2, 9000, False)])
def test_rows_are_too_few_unless_they_are_long_documents(rows, tokens, are_few):
    assert summary.has_few_rows({"validation_samples": rows, "validation_tokens": tokens}) == are_few


@pytest.fixture(scope="module")
def runs(chat_model, tmp_path_factory):
    """The second has a copy of the first one's file, and the third another template and more held-out rows."""
    folder = tmp_path_factory.mktemp("runs")
    file, copy = (toy_chat.write_pairs(folder / name, 20) for name in ("rows.jsonl", "copy.jsonl"))
    flags = {
        "a": [file],
        "b": [copy, "--learning_rate", 1e-2, "--optim_args", "rank=4", "--seed", 42],
        "c": [file, "--chat_template", "default", "--train_val_split", 0.2],
    }
    for name, own in flags.items():
        toy_chat.train(chat_model, folder / name, *QUICK, "--train_file", *own)
    return folder


def report(capsys, *folders):
    capsys.readouterr()
    main(["report", *map(str, folders)])
    table, _, notes = capsys.readouterr().out.partition("\n\n")
    cells = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
    return {title: values for title, *values in cells}, notes


def test_the_report_has_the_results_and_only_the_settings_that_differ(runs, capsys):
    table, notes = report(capsys, runs / "a", runs / "b")
    assert (table["relative_lr"][0], table["learning_rate"][1]) == ("0.0034 †", "0.01")
    assert table["rank"][1] == "4"
    assert table.keys().isdisjoint({"seed", "max_steps", "model_name_or_path"})
    losses = [json.loads((runs / name / "all_results.json").read_text())["eval_loss"] for name in "ab"]
    assert [*map(float, table["Validation loss"])] == pytest.approx(losses, abs=1e-4)
    assert "compare" not in notes


def test_the_report_opens_an_earlier_release_and_says_which_losses_do_not_compare(runs, capsys, monkeypatch):
    monkeypatch.chdir(runs)
    shutil.copytree(DATA / "786a9e1" / "finished", "old")
    table, notes = report(capsys, "a", "b", "c", "old")
    assert table["Validation loss"][3] == "4.5060"
    assert "losses of c, old do not compare with those of a, since their held-out rows differ" in notes
    assert re.search("losses of c.* do not compare with those of a, since their tokenizers", notes)
    shutil.copy(DATA / "8c19a9b" / "recipe" / "run.json", "old")  # which has no digests
    assert "of old are unknown" in report(capsys, "a", "old")[1]


def test_a_finished_run_that_trains_on_is_unfinished_again(runs, tmp_path, refused):
    (shutil.copytree(runs / "a", tmp_path / "run") / "checkpoint-4").mkdir()
    assert "has not finished" in refused(["report", str(tmp_path / "run")])


@pytest.mark.parametrize(
    ("words", "arguments"),
    [
        ("absent does not exist", ["a", "absent"]),
        ("has not finished", ["a", DATA / "786a9e1" / "chat"]),
        ("of a run, such as a.", ["a/checkpoint-2"]),
        ("of a run, such as a.", ["."]),
        ("rows.jsonl is a file", ["a", "rows.jsonl"]),
        ("are for a sweep's", ["a", "--plots", "plots"]),
    ],
)
def test_what_is_no_finished_run_is_refused(runs, words, arguments, refused, monkeypatch):
    monkeypatch.chdir(runs)
    assert words in refused(["report", *map(str, arguments)])
