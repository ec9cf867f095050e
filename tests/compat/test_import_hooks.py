import importlib
import sys

from flora_hf.compat.import_hooks import after_import


def test_an_action_runs_once_after_the_modules_code(tmp_path, monkeypatch):
    (tmp_path / "late_module.py").write_text("VALUE = 3\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    seen = []
    after_import("late_module", lambda module: seen.append(module.VALUE))
    assert importlib.util.find_spec("late_module")  # looking for a module does not use the action up
    assert seen == []
    module = importlib.import_module("late_module")
    assert type(module.__loader__) is importlib.machinery.SourceFileLoader
    importlib.reload(module)
    assert seen == [3]
    after_import("late_module", seen.append)
    assert seen == [3, sys.modules.pop("late_module")]
