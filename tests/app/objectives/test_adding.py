"""The example of a further objective in docs/extending.md works as it is printed."""

import re

import pytest

from flora_hf.app.recipe.settings import reading
from flora_hf.app.tasks.registry import TASKS
from tests import launch, toy_chat, toy_pairs
from tests.app.export import runs


def forget_options():
    """The parser collects the options of all tasks once."""
    reading._options_of_any_task.cache_clear()
    reading._parser.cache_clear()


@pytest.fixture
def slic(tmp_path, monkeypatch):
    page = (launch.ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    (tmp_path / "slic.py").write_text(re.search(r"(# app/tasks/slic\.py.*?)```", page, re.DOTALL)[1], encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(TASKS, "slic", "slic:Slic")
    forget_options()
    yield
    forget_options()


@pytest.mark.usefixtures("slic")
def test_an_objective_in_one_file_trains_and_is_exported(tmp_path):
    model, flags = toy_chat.save_model(tmp_path / "model"), toy_pairs.flags(tmp_path)
    results = toy_pairs.train(model, tmp_path / "run", *flags, "--task", "slic", "--margin", 2)
    assert results["eval_loss"] < results["before_loss"]
    report = runs.export(tmp_path / "run", "model", tmp_path / "exported")
    assert report["exported_loss"] == pytest.approx(results["eval_loss"], abs=1e-4)
