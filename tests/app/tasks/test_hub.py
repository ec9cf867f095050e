"""The paper's configs load their data from a Hub that has the layouts of XSum and IWSLT 2017."""

import io
import json

import datasets
import pytest

from flora_hf.app.tasks.options import SPLITS
from tests import toy_recipe
from tests.app.tasks.hub_server import serving

XSUM_CARD = "---\nconfigs:\n- config_name: default\n  data_files:\n{}---\n".format(
    "".join(f"  - split: {split}\n    path: data/{split}-*\n" for split in SPLITS)
)
FLAGS = ["--max_steps", 2]


def parquet(rows, features=None):
    datasets.Dataset.from_list(rows, features and datasets.Features(features)).to_parquet(content := io.BytesIO())
    return content.getvalue()


def rows_of(config, split):
    return [json.loads(line) for line in config.with_name(f"{split}.jsonl").read_text().splitlines()]


@pytest.fixture
def hub(t5_recipe, gpt2_recipe, tmp_path, monkeypatch):
    """XSum is Parquet on its main branch. IWSLT is a script there, and Parquet on the branch that the Hub converts."""
    xsum, converted = {"README.md": XSUM_CARD.encode()}, {}
    for split in SPLITS:
        articles = [row | {"id": str(number)} for number, row in enumerate(rows_of(t5_recipe, split))]
        xsum[f"data/{split}-00000-of-00001.parquet"] = parquet(articles)
        pairs, features = rows_of(gpt2_recipe, split), {"translation": datasets.Translation(["en", "de"])}
        converted[f"iwslt2017-en-de/{split}/0000.parquet"] = parquet(pairs, features)
        converted[f"iwslt2017-en-fr/{split}/0000.parquet"] = parquet([{"translation": {"en": "w1", "fr": "w2"}}])
    script = {"README.md": b"", "iwslt2017.py": b"raise SystemExit('A script must never run.')"}
    repositories = {
        "EdinburghNLP/xsum": {"main": xsum},
        "IWSLT/iwslt2017": {"main": script, "refs/convert/parquet": converted},
    }
    with serving(repositories, tmp_path / "hub", monkeypatch):
        yield


def without_files(config, shipped, folder):
    """The toy config, with the data set of the shipped config that it was made from."""
    settings = {name: value for name, value in json.loads(config.read_text()).items() if not name.endswith("_file")}
    del settings["dataset_name"]
    (path := folder / "hub.json").write_text(json.dumps(settings | {"extends": shipped}))
    return path


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("recipe", "shipped"), [("gpt2_recipe", "gpt2-iwslt"), ("t5_recipe", "t5-small-xsum")])
def test_a_run_on_the_hubs_data_equals_one_on_the_same_rows_in_files(recipe, shipped, hub, tmp_path, request):
    config = request.getfixturevalue(recipe)
    expected = toy_recipe.train(config, tmp_path / "files", *FLAGS)
    found = toy_recipe.train(without_files(config, shipped, tmp_path), tmp_path / "run", *FLAGS)
    assert toy_recipe.final_weights(tmp_path / "run") == toy_recipe.final_weights(tmp_path / "files")
    assert (found["eval_loss"], found["test_samples"]) == (expected["eval_loss"], 13)


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "shipped"), [("gpt2_recipe", "gpt2-iwslt"), ("t5_recipe", "t5-small-xsum")])
def test_the_hubs_data_can_be_streamed(recipe, shipped, hub, tmp_path, request):
    config = without_files(request.getfixturevalue(recipe), shipped, tmp_path)
    found = toy_recipe.train(config, tmp_path / "run", *FLAGS, "--streaming", "true")
    assert (found["train_steps"], found["validation_samples"], found["test_samples"]) == (2, 6, 13)


@pytest.mark.parametrize(
    ("flag", "value", "cause"),
    [
        ("--dataset_name", "IWSLT/iwslt2071", "IWSLT/iwslt2071"),
        ("--dataset_config_name", "iwslt2017-en-xx", "iwslt2017-en-xx"),
        ("--dataset_revision", "main", "--dataset_revision refs/convert/parquet"),
    ],
)
def test_what_the_hub_lacks_is_named(flag, value, cause, gpt2_recipe, hub, tmp_path, refused):
    config = without_files(gpt2_recipe, "gpt2-iwslt", tmp_path)
    message = refused(toy_recipe.arguments(config, tmp_path / "run", flag, value))
    assert cause in message
    assert "--train_file" in message
