import importlib

import pytest


@pytest.mark.parametrize("name", ["cli.main", "tasks.docstrings", "tasks.chat.task", "studies.results"])
def test_a_module_that_moved_is_the_same_under_its_old_name(name):
    moved = importlib.import_module(f"flora_hf.{name}")
    assert moved is importlib.import_module(f"flora_hf.app.{name}")
    assert moved.__spec__.name == f"flora_hf.app.{name}"


def test_a_module_that_never_existed_is_still_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("flora_hf.tasks.nothing")
