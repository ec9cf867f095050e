"""A sweep that an earlier release began must find the folders that it wrote. The names are those of 4acc541."""

from types import SimpleNamespace

import pytest

from flora_hf.app.files.configs import find_config
from flora_hf.app.recipe.settings.options import usual_values
from flora_hf.app.recipe.settings.reading import as_flags, merge_settings
from flora_hf.app.studies.grid import Method, Sweep
from flora_hf.app.studies.job import Job
from flora_hf.app.studies.results import Record
from flora_hf.app.studies.runner import Runner


@pytest.mark.parametrize(
    ("config", "flags", "name"),
    [
        ("chat", [], "seed0-89b3b185"),
        ("chat", ["--optim_args", "rank=4,update=adafactor"], "seed0-b66210f4"),
        ("t5-small-xsum", [], "seed0-ec3bdd69"),
    ],
)
def test_a_job_finds_the_folder_that_the_release_gave_it(tmp_path, config, flags, name):
    flags = [*flags, *as_flags(usual_values("chat") if config == "chat" else {})]
    settings = dict(merge_settings(find_config(config), ["--model_name_or_path", "any", *flags], "").settings)
    del settings["output_dir"]
    (folder := tmp_path / "a-559aead0" / name).mkdir(parents=True)
    method = Method("A", {}, {}, [0], None, {}, False, None)
    assert Job(method, "final", {}, 0, [], settings, tmp_path).folder == folder


@pytest.mark.parametrize(
    ("config", "version", "expected"),
    [("chat", "0.1.0", [1e-4, 16, 1]), ("text-classification", "0.1.0", [5e-5, 16, 3]),
     ("preference", "0.1.0", [3e-5, 16, 1]), ("chat", "0.4.0", ["auto"] * 3)],
)  # fmt: skip
def test_a_sweep_keeps_the_defaults_that_it_began_with(config, version, expected, tmp_path):
    method = Method("A", {}, {}, [0], None, {}, False, None)
    stored = Record("A", "final", {}, 0, "finished", {}, {"flora-hf": version, "update": "orthogonal"})
    file = SimpleNamespace(read=lambda: SimpleNamespace(records=[stored]))
    sweep = Sweep("", find_config(config), {"model_name_or_path": "any", "dataset_name": "any"}, None, [method])
    settings = Runner(sweep, tmp_path, tmp_path, file, [], retry=False).job(method, "final", {}, 0).settings
    assert [settings[name] for name in ("base_learning_rate", "total_batch_size", "num_train_epochs")] == expected
