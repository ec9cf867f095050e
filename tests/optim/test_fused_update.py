import shutil

import pytest
import torch

from flora_hf.optim.fused import cpu
from flora_hf.optim.fused import update as fused
from tests import tiny
from tests.optim import fused_parity

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


@needs_compiler
@pytest.mark.parametrize("decay", [0, 0.1])
@pytest.mark.parametrize(("name", "options"), fused_parity.CASES)
def test_the_fused_update_gives_the_bits_of_the_plain_one(name, options, decay):
    fused_parity.assert_gives_the_plain_bits(name, options, decay, "cpu")


@pytest.fixture
def unbuilt():
    caches = fused.checked_kernel, cpu._library
    yield [cached.cache_clear() for cached in caches]
    for cached in caches:
        cached.cache_clear()


@needs_compiler
def test_the_check_tells_the_two_ways_of_rounding_apart():
    weight, change = fused._sample(torch.device("cpu"))
    for rounds_once, result in (results := {True: weight.clone(), False: weight.clone()}).items():
        cpu.update(fused._operands(result, change), rounds_once)
    assert not torch.equal(*results.values())


@pytest.mark.usefixtures("unbuilt")
@pytest.mark.parametrize("cause", ["there is no C compiler named absent-cc", "its results differ"])
def test_a_kernel_that_is_missing_or_wrong_is_left_out_with_one_note(cause, monkeypatch, caplog):
    if "compiler" in cause:
        monkeypatch.setenv("CC", "absent-cc")
    else:
        monkeypatch.setattr(cpu, "update", lambda operands, rounds_once: operands.weight.mul_(0.5))
    models = [fused_parity.trained("llama", "rank=5", 0, "cpu", smallest) for smallest in (1, 2**40)]
    tiny.assert_same(*models)
    assert caplog.text.count(cause) == 1
