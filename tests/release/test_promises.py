"""What a release stored must open, and what its manual showed must run. `write.py` made the files in `data`."""

import json
import re
from pathlib import Path

import pytest
import torch

from flora_hf.app.cli.main import main
from flora_hf.layers import attachment
from tests import tiny, toy_recipe
from tests.release.stored import RELEASES, assert_ends_as_the_release_did, enter_copy_of


@pytest.fixture(autouse=True, params=RELEASES)
def _in_a_copy_of_the_release(request, tmp_path, monkeypatch):
    enter_copy_of(request.param, tmp_path, monkeypatch)


@pytest.mark.mostly_slow
def test_a_script_resumes_from_its_stored_arguments_and_checkpoint():
    stored = torch.load("script/checkpoint-3/training_args.bin", weights_only=False)
    assert stored.optim == "flora"
    names = "optim", "optim_args", "learning_rate", "max_steps", "save_strategy", "save_steps"
    run = tiny.trainer("script", tiny.build(seed=9), **{name: getattr(stored, name) for name in names})
    run.train(resume_from_checkpoint=True)
    assert_ends_as_the_release_did("script")


@pytest.mark.mostly_slow
def test_an_interrupted_recipe_resumes_when_its_command_is_repeated(capsys):
    toy_recipe.train("toy.json", Path("recipe"), "--save_steps", 3)
    assert f"Resuming from {Path('recipe/checkpoint-3')}" in capsys.readouterr().err
    assert_ends_as_the_release_did("recipe")


@pytest.mark.mostly_slow
def test_a_finished_sweep_repeats_no_run_and_reports_the_same(capsys):
    runs = Path("sweep.jsonl").read_text().splitlines()[1:]
    main(["sweep", "sweep.yaml", "--results", "sweep.jsonl"])
    assert Path("sweep.jsonl").read_text().splitlines()[1:] == runs
    capsys.readouterr()
    main(["report", "sweep.jsonl"])
    assert capsys.readouterr().out == Path("sweep.md").read_text(encoding="utf-8")


def assert_has_the_keys_of(stored, today):
    assert type(today) is type(stored)
    for key in stored if isinstance(stored, dict) else ():
        assert_has_the_keys_of(stored[key], today[key])


@pytest.fixture(scope="module")
def plans():
    """Today's plan for each shape. Releases that stored the same shape share one."""
    return {}


@pytest.mark.slow
def test_a_reader_of_the_planners_json_finds_every_key_and_row(plans, capsys):
    if (shape := Path("shape/config.json").read_text()) not in plans:
        main(["plan", "shape", "--seq-len", "32", "--device", "cpu", "--memory", "1GiB", "--json"])
        plans[shape] = json.loads(capsys.readouterr().out)
    stored, today = json.loads(Path("plan.json").read_text()), plans[shape]
    assert_has_the_keys_of(stored, today)
    rows = {row["method"]: row for row in today["methods"]}
    for row in stored["methods"]:
        assert_has_the_keys_of(row, rows[row["method"]])
        assert rows[row["method"]]["weights"] == row["weights"]
    assert today["best"]["method"] == stored["best"]["method"]


@pytest.mark.mostly_slow
def test_the_manuals_code_still_trains(monkeypatch):
    manual = json.loads(Path("manual.json").read_text())
    monkeypatch.setattr(attachment, "FUSED_LAYERS", attachment.FUSED_LAYERS)
    for code in manual["snippets"]:
        model = tiny.build()
        given = {"model": model, "dataset": tiny.examples(), "batches": [tiny.batch(seed=seed) for seed in range(8)]}
        imports = [line.replace("flora_hf.tasks", "flora_hf.app.tasks") for line in manual["imports"]]  # see CHANGELOG
        exec("\n".join([*imports, code]), given)
        before = tiny.weights(tiny.build())
        assert all((weight != before[key]).any() for key, weight in model.named_parameters())


def test_every_config_and_flag_is_still_known(capsys):
    main(["train", "--help"])
    main(["train", "--help-all"])
    known = set(re.findall(r"[\w-]+", capsys.readouterr().out))
    flags = re.findall(r"^  (--\w+)", Path("help.txt").read_text(), re.MULTILINE)
    assert len(flags) > 30
    assert {*json.loads(Path("manual.json").read_text())["configs"], *flags} <= known
