"""What was stored before there was a choice of update rule goes on with Adafactor."""

from pathlib import Path

import pytest

from flora_hf.app.cli.main import main
from flora_hf.app.studies.results import Results
from tests import toy_recipe
from tests.release.stored import assert_ends_as_the_release_did, enter_copy_of


@pytest.fixture(autouse=True)
def _in_a_copy_of_the_release(tmp_path, monkeypatch):
    enter_copy_of("8c19a9b", tmp_path, monkeypatch)


def test_a_run_resumes_though_its_config_now_names_adafactor():
    toy_recipe.train("toy.json", Path("recipe"), "--save_steps", 3, "--optim_args", "rank=8,update=adafactor")
    assert_ends_as_the_release_did("recipe")


@pytest.mark.slow
@pytest.mark.usefixtures("launched")
def test_a_sweeps_stored_method_keeps_adafactor_and_a_new_one_gets_the_default(capsys):
    sweep = Path("sweep.yaml")
    sweep.write_text(sweep.read_text().replace("2e-2]", "2e-2, 4e-2]") + "  New: {settings: {optim_args: rank=4}}\n")
    stored = len(Results.read(Path("sweep.jsonl")).records)
    command = ["sweep", "sweep.yaml", "--results", "sweep.jsonl"]
    main(command)
    added = Results.read(Path("sweep.jsonl")).records[stored:]
    assert {(run.method, run.versions["update"]) for run in added} == {("Rank 4", "adafactor"), ("New", "orthogonal")}
    main(command)
    assert len(Path("sweep.jsonl").read_text().splitlines()) == 1 + stored + len(added)

    sweep.write_text(sweep.read_text().replace("rank=4}}", "'rank=4,update=adafactor'}}"))
    with pytest.raises(SystemExit):
        main(command)
    assert "'New' with update=orthogonal, not adafactor" in capsys.readouterr().err
