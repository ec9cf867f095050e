"""The script that scores a sweep's models on other text."""

import json
import runpy
import sys

import pytest
import torch
import transformers as hf

from flora_hf.app.cli.main import main
from tests import launch

SCRIPT = launch.ROOT / "recipes" / "studies" / "forgetting.py"
TEXTS = ["w3 w1 w4 w1 w5 w9", "w2 w7 w1"]


def reference_loss(folder):
    model, tokenizer = hf.AutoModelForCausalLM.from_pretrained(folder), hf.AutoTokenizer.from_pretrained(folder)
    ids = [torch.tensor([tokenizer.encode(text)]) for text in TEXTS]
    counts = [row.numel() - 1 for row in ids]
    return sum(model(row, labels=row).loss.item() * count for row, count in zip(ids, counts, strict=True)) / sum(counts)


@pytest.mark.slow
@pytest.mark.usefixtures("launched")
def test_the_rise_is_that_of_the_models_own_loss(gpt2_recipe, tmp_path, monkeypatch, capsys):
    methods = {"Untrained": {"settings": {"do_train": False}}, "Flora": {}}
    (sweep := tmp_path / "study.json").write_text(json.dumps({"config": str(gpt2_recipe), "methods": methods}))
    main(["sweep", str(sweep), "--output_dir", str(out := tmp_path / "out")])
    (texts := tmp_path / "texts.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in TEXTS))
    stored = tmp_path / "scores.json"
    monkeypatch.setattr(sys, "argv", list(map(str, [SCRIPT, out / "study.jsonl", out, texts, "--json", stored])))
    runpy.run_path(str(SCRIPT), run_name="__main__")

    [weights] = out.rglob("model.safetensors")
    before, after = reference_loss(gpt2_recipe.parent / "model"), reference_loss(weights.parent)
    assert abs(after - before) > 0.01
    assert json.loads(stored.read_text()) == {
        "Untrained": {"0": {"text_loss": pytest.approx(before, abs=1e-5)}},
        "Flora": {"0": {"text_loss": pytest.approx(after, abs=1e-5)}},
    }
    assert f"| Flora | {after - before:+.3f} |" in capsys.readouterr().out


@pytest.mark.parametrize("path", sorted((SCRIPT.parent / "results").glob("forgetting-*.json")), ids=lambda p: p.stem)
def test_the_manual_has_the_stored_scores(path):
    table = runpy.run_path(str(SCRIPT))["table"](json.loads(path.read_text(encoding="utf-8")))
    assert table in (launch.ROOT / "docs" / "results.md").read_text(encoding="utf-8")
