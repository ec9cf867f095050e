"""The sweeps behind the manual's results, and the tables made from them."""

import json
import shutil

import pytest
from PIL import Image

from flora_hf.app.cli.main import main
from flora_hf.app.recipe.folder.record import changed_settings, with_rule
from flora_hf.app.recipe.settings.reading import as_flags, merge_settings
from flora_hf.app.studies.grid import load_sweep
from flora_hf.app.studies.results import ResultFile, Results
from flora_hf.app.tasks.options import DATA_PATHS
from tests import launch, tiny, toy_chat, toy_recipe

SWEEPS = sorted((launch.ROOT / "recipes" / "sweeps").glob("*.yaml"))
RESULTS = sorted((launch.ROOT / "recipes" / "sweeps" / "results").glob("*.jsonl"))


@pytest.fixture(scope="module")
def text_flags(tmp_path_factory):
    """One file with the columns that any of the sweeps on text reads."""
    text = " ".join(toy_recipe.WORDS[:6])
    row = dict.fromkeys(["document", "summary", "question", "answer", "text"], text)
    rows = [{**row, "translation": {"de": text, "en": text}}] * 8
    file = toy_chat.write(tmp_path_factory.mktemp("text") / "rows.jsonl", rows)
    return ["--train_file", file, "--validation_file", file]


@pytest.fixture(scope="module")
def image_flags(tmp_path_factory):
    model, images = tmp_path_factory.mktemp("vit"), tmp_path_factory.mktemp("images")
    tiny.build("vit").save_pretrained(model)
    processor = {"image_processor_type": "ViTImageProcessor", "size": {"height": 8, "width": 8}}
    (model / "preprocessor_config.json").write_text(json.dumps(processor))
    for colour in ("red", "blue"):
        (images / colour).mkdir()
        Image.new("RGB", (8, 8), colour).save(images / colour / "0.png")
    return ["--model_name_or_path", model, "--train_dir", images, "--validation_dir", images]


@pytest.fixture
def toy_flags(path, text_flags, image_flags, t5_recipe, gpt2_recipe):
    """Flags that replace the downloads of the sweep at `path` with a toy model and toy data."""
    config = load_sweep(path).config.stem
    if config.startswith("vit"):
        return image_flags
    if config.startswith("llama"):  # built from the sweep's own settings
        return [*text_flags, "--block_size", 8]
    lengths = ["--max_source_length", 48, "--max_target_length", 8, "--block_size", 8]  # for GPT-2's 64 positions
    model = (t5_recipe if config.startswith("t5") else gpt2_recipe).with_name("model")
    return [*text_flags, *lengths, "--model_name_or_path", model]


@pytest.mark.slow
@pytest.mark.parametrize("path", SWEEPS, ids=lambda path: path.stem)
def test_sweep_passes_its_checks_and_its_last_method_trains(path, toy_flags, launched, tmp_path, monkeypatch):
    def stop_after_one_run(file, record=None):
        write(file, record)
        if record:
            raise KeyboardInterrupt

    write, method = ResultFile.write, load_sweep(path).methods[-1]
    monkeypatch.setattr(ResultFile, "write", stop_after_one_run)
    monkeypatch.chdir(launch.ROOT)  # some sweeps name their tokenizer by a path
    short = ["--max_steps=2", "--warmup_steps=0", "--gradient_accumulation_steps=1", "--do_predict=false", "--use_cpu"]
    with pytest.raises(SystemExit, match="130"):
        main(["sweep", str(path), "--only", method.name, f"--output_dir={tmp_path}", *short, *map(str, toy_flags)])
    (run,) = Results.read(tmp_path / f"{path.stem}.jsonl").records
    assert (run.method, run.status, run.error) == (method.name, "finished", None)
    assert (run.results["train_steps"], run.results["flora_skipped_updates"]) == (2, 0)


@pytest.mark.mostly_slow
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


@pytest.mark.slow
def test_the_pages_tables_are_those_of_the_results(tmp_path):
    pages = [launch.ROOT / "docs" / "results.md"]
    copies = [shutil.copy(page, tmp_path) for page in pages]
    main(["report", *map(str, RESULTS), "--into", *copies])
    for page in pages:
        assert (tmp_path / page.name).read_text(encoding="utf-8") == page.read_text(encoding="utf-8")
