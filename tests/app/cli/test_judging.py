"""What a run says about itself: forgetting, scores of replies, overfitting, progress and the model card."""

import io
import json
import os
import re
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import pytest
import torch
import transformers as hf
import yaml
from markdown_it import MarkdownIt

from flora_hf.app.objectives.base import Objective
from flora_hf.app.recipe.callbacks import progress
from flora_hf.app.recipe.inputs import general
from flora_hf.app.recipe.report import summary
from flora_hf.app.recipe.trainer import RecipeTrainer
from tests import launch, toy_chat, toy_recipe
from tests.toy_chat import arguments, train

QUICK = "--do_predict", "false", "--learning_rate", 1e-2


@pytest.fixture
def rows(tmp_path):
    return "--train_file", toy_chat.write_pairs(tmp_path / "rows.jsonl", 64)


@torch.no_grad()
def loss_on(folder, texts):
    model, tokenizer = hf.AutoModelForCausalLM.from_pretrained(folder), hf.AutoTokenizer.from_pretrained(folder)
    ids = [torch.tensor([tokenizer.encode(text)[: general.BLOCK_TOKENS]]) for text in texts]
    counts = [row.numel() - 1 for row in ids]
    return sum(float(model(row, labels=row).loss) * n for row, n in zip(ids, counts, strict=True)) / sum(counts)


def test_forgetting_is_measured_on_as_much_text_as_the_run_affords(chat_model, rows, tmp_path, capsys):
    results = train(chat_model, tmp_path / "run", *rows, *QUICK)
    first = Path(general.__file__).with_name("general.txt").read_text(encoding="utf-8").split("\n\n")[:1]
    assert results["before_general_loss"] == pytest.approx(loss_on(chat_model, first), abs=1e-4)
    assert results["general_loss"] == pytest.approx(loss_on(tmp_path / "run", first), abs=1e-4)
    printed = capsys.readouterr().out
    assert re.search(r"perplexity fell by \d+% on the held-out rows, and \w+ by .* on general", printed)
    assert f"general text changed by {results['general_loss'] - results['before_general_loss']:+.4f}" in printed
    longer = train(chat_model, tmp_path / "long", *rows, *QUICK, "--num_train_epochs", 6, "--total_batch_size", 64)
    assert longer["general_tokens"] > results["general_tokens"]


def test_the_users_general_text_takes_the_place_of_ours(chat_model, rows, tmp_path, monkeypatch):
    monkeypatch.setattr(general, "TOKEN_SHARE", 9)
    texts = ["A short text.", "It is long. " * 40]
    file = toy_chat.write(tmp_path / "general.jsonl", [{"text": text} for text in texts])
    results = train(chat_model, tmp_path / "run", *rows, *QUICK, "--general_file", file)
    assert results["general_loss"] == pytest.approx(loss_on(tmp_path / "run", texts), abs=1e-4)


@pytest.mark.parametrize(
    ("rise", "words"), [(0.0, "stayed the same"), (-0.693, "fell by 50%"), (0.693, "rose by 100%"), (9e9, "rose by")]
)
def test_the_sentence_gives_the_change_of_the_perplexity(rise, words):
    results = {"before_general_loss": 3, "general_loss": 3 + rise}
    assert f"{words}" in summary.verdict(results, Objective)[0]
    assert bool(summary.advice(results, Objective, "")) == (rise > 0)


@pytest.mark.parametrize("loss", [2.9, 3.1, float("nan")])
def test_a_run_that_made_the_model_worse_says_what_to_change(loss):
    advice = summary.advice({"before_loss": 3, "eval_loss": loss}, Objective, "--learning_rate 2e-05")
    assert any("--learning_rate 2e-05" in sentence for sentence in advice) == (loss != 2.9)


def rows_seen(monkeypatch):
    seen, original = [], RecipeTrainer.get_batch_samples

    def spy(self, *args):
        batches, items = original(self, *args)
        for batch in batches:
            for ids, labels, mask in zip(batch["input_ids"], batch["labels"], batch["attention_mask"], strict=True):
                seen.append((toy_chat.tokenizer().decode(ids[mask.bool()]), bool(labels[0] >= 0)))
        return batches, items

    monkeypatch.setattr(RecipeTrainer, "get_batch_samples", spy)
    return seen


@pytest.mark.parametrize("row", [{"text": "General words."}, {"prompt": "General words.", "completion": "Yes."}])
def test_replay_mixes_text_or_conversations_into_the_training_rows_alone(chat_model, row, tmp_path, monkeypatch):
    own = toy_chat.write(tmp_path / "own.jsonl", [{"q": one, "a": two} for one, two in toy_chat.pairs(22)])
    flags = "--train_file", own, "--prompt_column", "q", "--response_column", "a", *QUICK
    plain, seen = train(chat_model, tmp_path / "plain", *flags), rows_seen(monkeypatch)
    replay = "--replay_file", toy_chat.write(tmp_path / "replay.jsonl", [row]), "--replay_ratio", 0.5
    results = train(chat_model, tmp_path / "run", *flags, *replay)
    assert (results["train_samples"], results["train_rows_replayed"], len(seen)) == (20, 10, 30)
    assert [is_text for text, is_text in seen if "General" in text] == ["text" in row] * 10
    assert results["before_loss"] == plain["before_loss"]


def test_the_models_own_samples_lessen_forgetting_and_are_kept_for_resuming(chat_model, rows, tmp_path, monkeypatch):
    flags = *rows, *QUICK, "--num_train_epochs", 2, "--save_steps", 7, "--save_total_limit", 9
    plain, seen = train(chat_model, tmp_path / "plain", *flags), rows_seen(monkeypatch)
    flags += "--replay_file", "self", "--replay_ratio", 1
    results = train(chat_model, tmp_path / "run", *flags)
    assert len({text for text, is_text in seen if is_text}) == results["train_rows_replayed"] == 60
    assert results["general_loss"] < plain["general_loss"]
    monkeypatch.setattr("flora_hf.app.recipe.inputs.replay._samples", None)
    train(chat_model, tmp_path / "again", *flags, "--resume_from_checkpoint", tmp_path / "run" / "checkpoint-7")
    assert toy_recipe.final_weights(tmp_path / "again") == toy_recipe.final_weights(tmp_path / "run")


@pytest.mark.slow
def test_replies_are_scored_and_those_that_never_stop_are_counted(chat_model, tmp_path, capsys):
    pairs = [{"question": f"Say {n}.", "answer": "It is red" if n % 2 else "It is blue"} for n in range(10, 99)]
    held = [{"question": "Say 5.", "answer": text} for text in ("It is red", "So red", "It is green", "So green")]
    flags = "--train_file", toy_chat.write(tmp_path / "rows.jsonl", pairs[1::2]), "--learning_rate", 3e-2
    flags += "--validation_file", toy_chat.write(tmp_path / "held.jsonl", held), "--max_reply_length", 12
    flags += "--num_train_epochs", 8, "--load_best_model_at_end", "false", "--metric", "exact_match"
    results = train(chat_model, tmp_path / "run", *flags)
    assert (results["before_exact_match"], results["eval_exact_match"]) == (0, 25)
    assert results["eval_unstopped_replies"] == 0
    assert re.search(r"Exact match +0.00 before, 25.00 after.*\nNever stopped +\d before, 0", capsys.readouterr().out)

    (tmp_path / "mine.py").write_text("def longer(reply, reference):\n    return len(reference) - len(reply)\n")
    only_scoring = "--do_train", "false", "--test_file", tmp_path / "held.jsonl", "--max_reply_length", 12
    for number, (metric, key, score) in enumerate(
        [("exact_match", "test_exact_match", 50), (f"{tmp_path / 'mine.py'}:longer", "test_score", 1)]
    ):
        more = "--metric", metric, "--answer_pattern", r"(\w+)$"
        results = train(tmp_path / "run", tmp_path / str(number), *only_scoring, *more)
        assert (results[key], "test_perplexity" in results) == (score, True)
    cut = train(tmp_path / "run", tmp_path / "cut", *only_scoring, "--metric", "exact_match", "--max_reply_length", 2)
    assert cut["test_unstopped_replies"] == 4


def test_a_prompt_near_the_last_position_shortens_no_other_reply(tmp_path):
    model = toy_chat.save_model(tmp_path / "model", seed=1, max_position_embeddings=64)
    short = [{"question": asked, "answer": reply} for asked, reply in toy_chat.pairs(3)]
    flags, replies = ["--do_train", "false", "--metric", "exact_match", "--max_reply_length", 12], []
    for number, held in enumerate([short, [*short, {"question": "?" * 54, "answer": "."}]]):
        train(
            model, run := tmp_path / str(number), *flags, "--test_file", toy_chat.write(tmp_path / "held.jsonl", held)
        )
        replies.append((run / "generated_predictions.txt").read_text(encoding="utf-8").split("\n")[:-1])
    assert replies[1][:3] == replies[0]
    assert len(replies[1][3]) < min(map(len, replies[0]))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--metric bleu", "neither exact_match nor"),
        ("--metric absent.py:f", "does not exist"),
        ("--metric mine.py:absent", "has no function absent"),
        ("--metric mine.py:text", "must return a number"),
        ("--metric mine.py:fails", "ZeroDivisionError"),
        ("--metric exact_match --answer_pattern (", "not a regular expression"),
        ("--metric exact_match --answer_pattern ####", "finds no answer"),
        ("--metric exact_match --do_predict false", "needs rows to score"),
        ("--answer_pattern x", "without a metric"),
        ("--replay_ratio 0.5", "without rows to replay"),
        ("--replay_file self --replay_ratio 0", "above 0"),
        ("--replay_file absent.jsonl", "absent.jsonl"),
        ("--general_file absent.txt", "absent.txt"),
        ("--general_file mine.py --do_eval false", "--general_file is for"),
        ("--early_stopping_patience 1 --do_eval false", "needs evaluations"),
    ],
)
def test_mistakes_are_refused_before_training(chat_model, rows, flags, words, tmp_path, refused, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("def text(a, b):\n    return a\n\ndef fails(a, b):\n    return 1 / 0\n")
    assert words in refused(arguments(chat_model, tmp_path / "run", *rows, *flags.split()))
    assert not (tmp_path / "run").exists()


def test_a_config_cannot_name_code_to_run(chat_model, rows, tmp_path, refused):
    (config := tmp_path / "mine.yaml").write_text("extends: chat\nmetric: mine.py:score\n")
    assert "only the command line may" in refused(arguments(chat_model, tmp_path / "run", *rows, config=config))


@pytest.fixture
def overfitting(tmp_path):
    """The model first learns the form of the replies, and then that they are never those of the held-out rows."""
    own = [{"question": f"Say {n}.", "answer": "It is red, please"} for n in range(4)]
    held = [{"question": "Say 7.", "answer": "It is green blue"}]
    files = toy_chat.write(tmp_path / "rows.jsonl", own), toy_chat.write(tmp_path / "held.jsonl", held)
    schedule = "--num_train_epochs", 30, "--eval_steps", 2, "--learning_rate", 3e-2, "--do_predict", "false"
    return "--train_file", files[0], "--validation_file", files[1], *schedule


def validation_losses(run):
    history = json.loads((run / "trainer_state.json").read_text())["log_history"]
    return {entry["step"]: entry["eval_loss"] for entry in history if "eval_loss" in entry}


def test_a_run_that_overfits_keeps_its_best_weights_and_patience_ends_it(chat_model, overfitting, tmp_path, capsys):
    results = train(chat_model, tmp_path / "run", *overfitting)
    losses = validation_losses(tmp_path / "run")
    best = min(losses, key=losses.get)
    assert (results["best_step"], results["eval_loss"], results["train_steps"]) == (best, losses[best], 30)
    assert f"it kept the weights of step {best}." in capsys.readouterr().out
    assert [path.name for path in (tmp_path / "run").glob("checkpoint-*")] == [f"checkpoint-{best}"]

    flags = *overfitting, "--early_stopping_patience", 2, "--save_total_limit", 9
    best = next(step for step in range(2, 26, 2) if losses[step] < min(losses[step + 2], losses[step + 4]))
    results = train(chat_model, early := tmp_path / "early", *flags)
    assert (results["train_steps"], results["eval_loss"]) == (best + 4, losses[best])
    assert toy_recipe.final_weights(early) == toy_recipe.final_weights(early / f"checkpoint-{best}")
    (tmp_path / "early" / "all_results.json").unlink()  # as if it was killed while it saved the model
    assert train(chat_model, tmp_path / "early", *flags)["train_steps"] == best + 4


def test_a_run_that_is_told_to_keep_its_last_weights_says_what_that_cost(chat_model, overfitting, tmp_path, capsys):
    results = train(chat_model, tmp_path / "run", *overfitting, "--load_best_model_at_end", "false")
    assert results["eval_loss"] == validation_losses(tmp_path / "run")[30]
    assert "it kept its last weights" in capsys.readouterr().out


def test_a_finished_run_holds_the_model_once_and_training_on_spares_its_checkpoint(chat_model, rows, tmp_path):
    flags = *rows, *QUICK, "--save_total_limit", 9, "--load_best_model_at_end", "false"
    train(chat_model, run := tmp_path / "run", *flags)
    assert (run / "model.safetensors").samefile(run / "checkpoint-4" / "model.safetensors")
    first = toy_recipe.final_weights(run)
    train(chat_model, run, *flags, "--num_train_epochs", 2, "--resume_from_checkpoint", "true")
    assert toy_recipe.final_weights(run / "checkpoint-4") == first != toy_recipe.final_weights(run)
    assert (run / "model.safetensors").samefile(run / "checkpoint-8" / "model.safetensors")


def test_without_links_both_copies_stay_and_the_run_says_so(chat_model, rows, tmp_path, monkeypatch, capsys):
    def refuse(*_):
        raise OSError("Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    train(chat_model, run := tmp_path / "run", *rows, *QUICK)
    assert "holds a second copy" in capsys.readouterr().err
    assert toy_recipe.final_weights(run / "checkpoint-4") == toy_recipe.final_weights(run)


LINE = r"step (\d)/4, loss [\d.]+, [\d,]+ tokens/s, [\d,.]+ [MG]iB, \d\d:\d\d left"


def test_a_log_file_gets_few_plain_lines(chat_model, rows, tmp_path, capsys):
    train(chat_model, tmp_path / "run", *rows, *QUICK, "--disable_tqdm", "false", "--logging_steps", 1)
    shown = "".join(capsys.readouterr())
    assert re.findall(f"^{LINE}$", shown, re.MULTILINE) == ["1", "4"]
    assert not re.search(r"[\r\x1b]|\{'", shown)


@pytest.mark.parametrize("sign", [{"isatty": lambda _: True}, {"parent_header": {}}], ids=["terminal", "notebook"])
def test_a_terminal_and_a_notebook_get_one_bar(chat_model, rows, sign, tmp_path, monkeypatch):
    monkeypatch.setattr(progress.sys, "stderr", stream := type("Stream", (io.StringIO,), sign)())
    train(chat_model, tmp_path / "run", *rows, *QUICK, "--disable_tqdm", "false")
    assert re.search(rf"\r100%\|.*\| {LINE}", stream.getvalue())
    assert "\x1b[A" not in stream.getvalue()  # which moves up to another bar


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such names")
def test_the_card_shows_names_as_text_and_no_folder_or_row(chat_model, tmp_path):
    name = "<img src=x>[a](b)```|*c*"
    file = toy_chat.write_pairs(tmp_path / f"{name}.jsonl")
    results = train(
        chat_model, run := tmp_path / name, "--train_file", file, *QUICK, "--chat_template", toy_chat.CHATML
    )
    _, header, text = (run / "README.md").read_text(encoding="utf-8").split("---\n", 2)
    assert yaml.safe_load(header) == {"library_name": "transformers", "tags": ["flora-hf"]}
    tokens = MarkdownIt("commonmark").enable("table").parse(text)
    inline = [child for token in tokens for child in token.children or ()]
    assert {child.type for child in inline} == {"text", "image"}
    shown = [child.content for child in inline]
    assert {name, f"{name}.jsonl", "learning_rate", "0.01"} <= {*shown}
    assert any(f"{results['eval_loss']:.4f} after" in line for line in shown)
    assert not re.search(f"{re.escape(str(tmp_path.parent))}|please", text)
    (code,) = (token.content for token in tokens if token.type == "fence")
    assert json.dumps(name) in code
    curves = [line for line in ElementTree.parse(run / "loss.svg").iter() if "#2ca02c" in line.get("style", "")]
    _, before, _, after = map(float, re.findall(r"[\d.]+", curves[0].get("d")))
    assert before < after  # the loss fell, so the line goes down the page


def test_a_readme_of_the_users_own_stays(chat_model, rows, tmp_path):
    (run := tmp_path / "run").mkdir()
    (run / "README.md").write_text("Mine")
    train(chat_model, run, *rows, *QUICK, "--overwrite_output_dir")
    assert (run / "README.md").read_text() == "Mine"


@pytest.mark.slow
def test_two_processes_replay_score_and_keep_one_copy(chat_model, tmp_path):
    more = "--replay_file", "self", "--metric", "exact_match", "--max_steps", 2, "--total_batch_size", 4
    flags = "--train_file", toy_chat.write_pairs(tmp_path / "rows.jsonl"), "--train_val_split", 0.12, *more
    launch.run(launch.torchrun("-m", "flora_hf", *toy_chat.arguments(chat_model, tmp_path / "two", *flags)))
    two, one = toy_recipe.results(tmp_path / "two"), toy_chat.train(chat_model, tmp_path / "one", *flags)
    names = "before_general_loss", "before_loss", "eval_replies", "eval_unstopped_replies", "train_rows_replayed"
    assert [two[name] for name in names] == pytest.approx([one[name] for name in names], rel=1e-5)
    assert (tmp_path / "two" / "model.safetensors").samefile(tmp_path / "two" / "checkpoint-2" / "model.safetensors")


def test_the_loss_that_a_short_run_shows_is_never_old(chat_model, rows, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    train(chat_model, tmp_path / "run", *rows, *QUICK, "--max_steps", 13)
    shown = dict(re.findall(r"^step (\d+)/13, loss ([\d.]+)", capsys.readouterr().err, re.MULTILINE))
    assert len({shown[str(step)] for step in (*range(1, 11), 13)}) == 11
