"""The sweeps behind the manual's results, and the tables made from them."""

import pytest

from flora_hf.app.cli.main import main
from flora_hf.app.recipe.record import changed_settings, with_rule
from flora_hf.app.recipe.settings import as_flags, merge_settings
from flora_hf.app.studies.grid import load_sweep
from flora_hf.app.studies.results import Results
from flora_hf.app.tasks.options import DATA_PATHS
from tests import launch

SWEEPS = sorted((launch.ROOT / "recipes" / "sweeps").glob("*.yaml"))
RESULTS = sorted((launch.ROOT / "recipes" / "sweeps" / "results").glob("*.jsonl"))


@pytest.mark.parametrize("path", SWEEPS, ids=lambda path: path.stem)
def test_sweep_passes_the_checks_before_its_first_run(path, tmp_path):
    (tmp_path / "rows.txt").write_text("a\tb\n")
    data = ["--train_dir", tmp_path] if "vit" in path.stem else ["--validation_file", tmp_path / "rows.txt"]
    flags = ["--output_dir", tmp_path / "out", "--trust_scripts", *data]
    tuned = [method.name for method in load_sweep(path).methods if len(method.points) > 1]
    # Nothing trains: a grid has no final run before its trials, and a single point has no trial.
    idle = ["--stages", "final", "--only", *tuned] if tuned else ["--stages", "trial"]
    main(["sweep", str(path), *map(str, flags), *idle])
    assert Results.read(tmp_path / "out" / f"{path.stem}.jsonl").methods == load_sweep(path).methods


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: path.stem)
def test_results_come_from_the_sweep_and_the_config_as_they_stand(path):
    results, sweep = Results.read(path), load_sweep(path.parents[1] / f"{path.stem}.yaml")
    assert results.methods == sweep.methods
    methods = {method.name: method for method in sweep.methods}
    data = {"train_dir": "images"} if "vit" in path.stem else {"train_file": "rows.txt"}
    for run in (run for run in results.records if run.stage == "final"):
        layers = sweep.settings, methods[run.method].settings, run.point, data, {"seed": run.seed}
        recipe = merge_settings(sweep.config, [flag for layer in layers for flag in as_flags(layer)], "")
        stored = run.settings | with_rule(run.settings, run.versions.get("update", "adafactor"))
        changed = changed_settings(stored, recipe.settings).keys()
        assert changed <= {*DATA_PATHS, "output_dir", "script"}


@pytest.mark.parametrize("page", ["docs/results.md", "docs/paper.md"])
def test_the_pages_tables_are_those_of_the_results(page, tmp_path):
    text = (launch.ROOT / page).read_text(encoding="utf-8")
    (copy := tmp_path / "page.md").write_text(text, encoding="utf-8")
    main(["report", *map(str, RESULTS), "--into", str(copy)])
    assert copy.read_text(encoding="utf-8") == text
