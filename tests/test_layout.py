"""Private names stay in `compat`. The direction of imports is checked by `lint-imports`."""

import ast
import re

import pytest

from tests import launch

PACKAGE = launch.ROOT / "flora_hf"
PRIVATE = re.compile(r"_[A-Za-z]\w*")


def foreign_private_names(source):
    """Names with a leading underscore that the code uses but does not define."""
    own, used = {"_replace", "_asdict", "_fields"}, set()  # a named tuple's public methods
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.FunctionDef(name=name) | ast.AnnAssign(target=ast.Name(id=name)):
                own.add(name)
            case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name):
                own.add(name)
            case ast.Attribute(attr=name) | ast.Call(args=[_, ast.Constant(value=str(name)), *_]):
                used.add(name)
            case ast.ImportFrom(module=name) | ast.alias(name=name):
                used.update(name.split("."))
    return sorted(name for name in used - own if PRIVATE.fullmatch(name))


@pytest.mark.parametrize("source", ["torch._C.f()", "from torch.utils._tree import f", "getattr(module, '_hook')"])
def test_private_names_are_found(source):
    assert len(foreign_private_names(source)) == 1


@pytest.mark.slow
def test_only_compat_uses_private_names_of_others():
    files = [path for path in PACKAGE.rglob("*.py") if path.parent.name != "compat"]
    found = {path.name: foreign_private_names(path.read_text(encoding="utf-8")) for path in files}
    assert {name: names for name, names in found.items() if names} == {}
