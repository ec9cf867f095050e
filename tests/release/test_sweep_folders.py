"""A sweep that an earlier release began must find the folders that it wrote. The names are those of 4acc541."""

import pytest

from flora_hf.app.files.configs import find_config
from flora_hf.app.recipe.settings.reading import merge_settings
from flora_hf.app.studies.grid import Method
from flora_hf.app.studies.job import Job


@pytest.mark.parametrize(
    ("config", "flags", "name"),
    [
        ("chat", [], "seed0-89b3b185"),
        ("chat", ["--optim_args", "rank=4,update=adafactor"], "seed0-b66210f4"),
        ("t5-small-xsum", [], "seed0-ec3bdd69"),
    ],
)
def test_a_job_finds_the_folder_that_the_release_gave_it(tmp_path, config, flags, name):
    settings = dict(merge_settings(find_config(config), ["--model_name_or_path", "any", *flags], "").settings)
    del settings["output_dir"]
    (folder := tmp_path / "a-559aead0" / name).mkdir(parents=True)
    method = Method("A", {}, {}, [0], None, {}, False, None)
    assert Job(method, "final", {}, 0, [], settings, tmp_path).folder == folder
