"""What the manual shows must run, and what it lists must exist."""

import re
import subprocess
import sys
import zipfile
from dataclasses import fields

import nbformat
import pytest
from nbclient import NotebookClient

from flora_hf import FloraConfig
from flora_hf.app.recipe.settings.options import RunOptions
from flora_hf.app.tasks.registry import TASKS, find_task
from flora_hf.layers import attachment
from tests import launch, tiny, toy_recipe
from tests.release.write import snippets_in

PAGES = [*sorted(launch.ROOT.glob("*.md")), *sorted((launch.ROOT / "docs").glob("*.md"))]
SNIPPETS = {f"{page.stem}-{number}": code for page in PAGES for number, code in enumerate(snippets_in(page))}

# The notebook starts `flora-hf plan` as a process, which would repeat all the kernel's imports.
PLAN_IN_THE_KERNEL = """
import contextlib, io, subprocess
from flora_hf.app.cli.main import main as _main

def _check_output(command, *args, _original=subprocess.check_output, **options):
    if command[1:3] != ["-m", "flora_hf"]:
        return _original(command, *args, **options)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        _main(command[3:])
    return printed.getvalue()

subprocess.check_output = _check_output
"""
# Parsing all of the standard library takes seconds.
FEWER_DOCSTRINGS = """
from flora_hf.app.tasks import docstrings as _module

_module._docstrings = lambda path, _original=_module._docstrings: _original(path) if path.name[0] == "a" else []
"""


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", SNIPPETS)
def test_snippet_trains_the_model(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(attachment, "FUSED_LAYERS", attachment.FUSED_LAYERS)
    model = tiny.build()
    given = {"model": model, "dataset": tiny.examples(), "batches": [tiny.batch(seed=seed) for seed in range(8)]}
    exec(SNIPPETS[name], given)
    before = tiny.weights(tiny.build())
    assert all((weight.cpu() != before[key]).any() for key, weight in model.named_parameters())


def test_every_option_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for options in (FloraConfig, RunOptions, *(find_task(name).Options for name in TASKS)):
        assert [field.name for field in fields(options) if f"`{field.name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.slow
def test_a_small_version_of_the_notebook_runs_with_its_training_cell_twice(chat_model, tmp_path):
    tiny.build("t5", eos_token_id=1, num_layers=1).save_pretrained(model := tmp_path / "model")
    toy_recipe.tokenizer("t5").save_pretrained(model)
    notebook = nbformat.read(launch.ROOT / "recipes" / "quickstart.ipynb", 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    tagged = {tag: index for index, cell in enumerate(cells) for tag in cell.metadata.get("tags", [])}
    cells.insert(tagged["flora"], nbformat.v4.new_code_cell(cells[tagged["flora"]].source))
    cells[tagged["parameters"]].source += f"\nMODEL, UPDATES, RANK = {str(model)!r}, 2, 4"
    cells[tagged["parameters"]].source += f"\nCHAT_MODEL, CHAT_UPDATES = {str(chat_model)!r}, 1"
    cells[tagged["parameters"]].source += PLAN_IN_THE_KERNEL + FEWER_DOCSTRINGS
    check = "assert not any('forward' in vars(module) for module in flora_model.modules())"
    notebook.cells = [*cells, nbformat.v4.new_code_cell(check)]
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.outputs]
    assert (tmp_path / "outputs" / "chat" / "replies.json").exists()
    assert any("The best that fits" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
def test_the_package_builds_checks_and_finds_its_configs_outside_the_checkout(tmp_path):
    def python(*arguments, **options):
        return subprocess.run(
            [sys.executable, *arguments],
            check=True,
            capture_output=True,
            text=True,
            timeout=launch.TIME_LIMIT,
            **options,
        ).stdout

    python("-m", "build", "--no-isolation", "--outdir", tmp_path, launch.ROOT)  # the wheel comes from the sdist
    python("-m", "twine", "check", "--strict", *tmp_path.iterdir())
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site := tmp_path / "site")
    assert (site / "flora_hf" / "py.typed").exists()
    script = (
        "from flora_hf.app.files.configs import *; path = find_config('gpt2-iwslt');"
        "print(path, load_config(path)['gradient_accumulation_steps'])"
    )
    assert python("-c", script, cwd=site).split() == [str(site / "flora_hf" / "configs" / "gpt2-iwslt.yaml"), "16"]
