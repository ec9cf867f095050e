"""Runs that each began with the result of the one before, exported as a whole."""

import json
import math
import shutil
import types

import peft
import pytest
import torch

from flora_hf.app.cli.main import main
from tests import launch, toy_chat, toy_pairs
from tests.app.export import runs

SYSTEM = 'You are the "shop" bot.'
PAIRS = [
    {"prompt": [{"role": "system", "content": SYSTEM}, {"role": "user", "content": f"Item {number}?"}]}
    | {side: [{"role": "assistant", "content": text}] for side, text in (("chosen", "Yes."), ("rejected", "No!"))}
    for number in range(20)
]


def prefer(start, output):
    files = {"train": PAIRS[4:], "validation": PAIRS[:4]}
    flags = [(f"--{name}_file", toy_chat.write(output.with_name(f"{name}.jsonl"), own)) for name, own in files.items()]
    quick = "--learning_rate", 2e-3, "--total_batch_size", 4, "--do_predict", "false"
    return toy_chat.train(start, output, *flags[0], *flags[1], *quick, config="preference")


@pytest.fixture(scope="module")
def chain(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("chain") / "dpo"
    return types.SimpleNamespace(results=prefer(run.path, path), path=path)


def test_the_adapter_is_for_the_first_base_and_each_runs_gain_is_measured_from_its_own_start(run, chain, tmp_path):
    report = runs.export(chain.path, "lora", tmp_path / "out", "--rank", 16)
    first, second = report["runs"]
    assert (report["base"], first["name"], second["name"]) == (str(run.base), "run", "dpo")
    assert first["base_loss"] == pytest.approx(run.results["before_loss"], abs=1e-4)
    assert first["trained_loss"] == pytest.approx(runs.held_out_loss(runs.load(chain.path)), abs=1e-4)
    assert [second["base_loss"], second["trained_loss"]] == pytest.approx(
        [math.log(2), chain.results["eval_loss"]], 1e-3
    )
    adapted = peft.PeftModel.from_pretrained(runs.load(run.base), tmp_path / "out")
    with torch.no_grad():
        loss, _ = toy_pairs.loss_and_margins(adapted, runs.load(run.path), toy_chat.tokenizer(), PAIRS[:4])
    assert first["exported_loss"] == pytest.approx(runs.held_out_loss(adapted), abs=1e-4)
    assert min(first["share_of_gain"], second["share_of_gain"]) > 0.5
    assert second["exported_loss"] == pytest.approx(float(loss), abs=1e-4)

    for card in ((folder / "README.md").read_text(encoding="utf-8") for folder in (chain.path, tmp_path / "out")):
        assert "fine-tune of base, " in card
        assert "2 runs: run, then dpo" in card
        assert json.dumps({"role": "system", "content": SYSTEM}) in card
        assert str(run.folder.parent) not in card


def test_base_cuts_the_chain_and_a_blend_scales_only_the_last_run(run, chain, tmp_path):
    report = runs.export(chain.path, "lora", tmp_path / "last", "--base", run.path, "--rank", 2, "--fit_steps", 0)
    assert (report["chain"], report["base"]) == (["dpo"], str(run.path))
    runs.export(chain.path, "model", tmp_path / "half", "--blend", 0.5)
    before, after, half = (runs.load(folder).lm_head.weight for folder in (run.path, chain.path, tmp_path / "half"))
    torch.testing.assert_close(half, (before + after) / 2)


def test_a_run_from_an_exported_adapter_began_with_the_merged_model(run, tmp_path, refused):
    runs.export(run.path, "lora", adapter := tmp_path / "adapter", "--rank", 4, "--fit_steps", 0)
    results = prefer(adapter, tmp_path / "dpo")
    report = runs.export(tmp_path / "dpo", "model", tmp_path / "half", "--blend", 0.5)
    assert report["chain"] == ["run", "dpo"]
    assert report["trained_loss"] == pytest.approx(results["eval_loss"], abs=1e-4)
    merged = peft.PeftModel.from_pretrained(runs.load(run.base), adapter).merge_and_unload()
    before, after, half = (
        model.model.layers[0].mlp.up_proj.weight
        for model in (merged, runs.load(tmp_path / "dpo"), runs.load(tmp_path / "half"))
    )
    torch.testing.assert_close(half, (before + after) / 2)
    assert "is an adapter" in refused(runs.arguments(tmp_path / "dpo", "lora", tmp_path / "out", "--base", adapter))


def test_a_replaced_model_ends_the_chain_and_no_adapter_is_merged_into_it(run, tmp_path, refused, capsys):
    earlier = shutil.copytree(run.path, tmp_path / "earlier")
    runs.train(earlier, tmp_path, "--max_steps", 1)
    runs.export(tmp_path / "run", "lora", adapter := tmp_path / "adapter", "--base", earlier, "--rank", 1)
    shutil.copy(tmp_path / "run" / "model.safetensors", earlier)
    assert runs.export(tmp_path / "run", "model", tmp_path / "plain")["runs"] == []
    assert "So the gain is not measured" in capsys.readouterr().err
    for command in (runs.arguments(adapter, "model", tmp_path / "merged"), ["chat", str(adapter), "--use_cpu"]):
        assert "has other weights than when the adapter" in refused(command)
    runs.export(tmp_path / "run", "lora", tmp_path / "whole", "--base", run.base, "--rank", 1)
    assert "The rows of the training before run are not known" in capsys.readouterr().err


def test_a_run_and_an_adapter_of_the_last_release_are_exported(tmp_path, monkeypatch):
    for name in ("small-model", "finished", "finished-lora", "prompts.jsonl"):
        stored = launch.ROOT / "tests" / "release" / "data" / "786a9e1" / name
        (shutil.copytree if stored.is_dir() else shutil.copy)(stored, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    earlier = json.loads((tmp_path / "finished-lora" / "export.json").read_text())
    report = runs.export("finished", "model", tmp_path / "model")
    assert [report["base_loss"], report["trained_loss"]] == pytest.approx(
        [earlier["base_loss"], earlier["trained_loss"]]
    )
    main(runs.arguments("finished-lora", "model", "merged"))
    adapted = peft.PeftModel.from_pretrained(runs.load("small-model"), "finished-lora")
    assert runs.held_out_loss(runs.load("merged")) == pytest.approx(runs.held_out_loss(adapted), abs=1e-4)
