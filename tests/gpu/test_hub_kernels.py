"""Runs with and without the kernels that transformers fetches from the Hub. The imitation is offline by default."""

import pytest
import transformers as hf

from flora_hf.compat.hub_kernels import are_on_by_default
from tests import tiny, toy_chat
from tests.gpu import needs_imitation

pytestmark = [needs_imitation, pytest.mark.skipif(not are_on_by_default(), reason="this transformers fetches none")]


def online():
    from tests.imitated_gpu import hub

    return hub.online()


def train(way, family, folder):
    words = toy_chat.tokenizer()
    words.save_pretrained(folder / "model")
    model = tiny.build(vocab_size=len(words)) if family == "llama" else tiny.build_family(family, vocab_size=len(words))
    model.save_pretrained(folder / "model")
    if way == "command":
        rows = toy_chat.write_pairs(folder / "rows.jsonl", 12)
        toy_chat.train(folder / "model", folder / "run", "--train_file", rows, "--use_cpu", "false", "--max_steps", 1)
    else:
        loaded = hf.AutoModelForCausalLM.from_pretrained(folder / "model")
        run = tiny.trainer(folder / "run", loaded, use_cpu=False, max_steps=1)
        run.train()
        run.evaluate(tiny.examples())


@pytest.mark.parametrize("way", ["command", "script"])
@pytest.mark.parametrize(("family", "warnings"), [("llama", 0), ("qwen3_5_text", 1)])
def test_a_run_goes_on_offline_and_says_so_only_if_it_lost_a_kernel(way, family, warnings, tmp_path, capfd, caplog):
    train(way, family, tmp_path)
    said = capfd.readouterr().err if way == "command" else caplog.text
    assert said.count("without the Hub's kernels") == warnings


@pytest.mark.parametrize(
    ("way", "family", "used"),
    [("command", "llama", set()), ("script", "llama", set()), ("script", "qwen3_5_text", {"chunk_gated_delta_rule"})],
)
def test_online_only_recurrent_layers_take_the_hubs_kernels(way, family, used, tmp_path):
    with online() as calls:
        train(way, family, tmp_path)
    assert calls.keys() == used


def test_without_lean_modules_the_hubs_kernels_stay(tmp_path):
    tiny.build().save_pretrained(tmp_path)
    with online() as calls:
        tiny.trained(
            tmp_path, hf.AutoModelForCausalLM.from_pretrained(tmp_path), use_cpu=False, optim_args="lean=false"
        )
    assert calls.keys() == {"LigerRMSNorm", "Silu"}


def test_the_planner_runs_again_after_an_attempt_that_took_the_hubs_kernels(tmp_path, capfd):
    with online() as calls:
        for attempt in ("first", "second"):
            (tmp_path / attempt).mkdir()
            train("command", "qwen3_5_text", tmp_path / attempt)
    said = capfd.readouterr().err
    assert calls.keys() == {"chunk_gated_delta_rule"}
    assert said.count("To fit in") == 2
    assert "cannot run" not in said
