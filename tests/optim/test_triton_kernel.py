"""The fused update's kernel for GPUs, without one: Triton compiles it, and its interpreter runs it."""

from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from flora_hf.optim.fused import cpu
from flora_hf.optim.fused import update as fused
from tests import launch
from tests.optim import fused_parity

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("capability", [75, 86, 89, 120])
def test_it_compiles(capability, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget

    from flora_hf.optim.fused import cuda

    class Compiler:
        def __getitem__(self, grid):
            return lambda *args, **options: built.append(kernel.warmup(*args, grid=grid, **options))

    built, kernel, target = [], triton.jit(cuda._update.fn), GPUTarget("cuda", capability, 32)
    driver = SimpleNamespace(get_current_target=lambda: target, get_current_device=int, get_current_stream=int)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(triton.runtime.driver, "_active", driver)
    monkeypatch.setattr(cuda, "_update", Compiler())
    operands = fused._operands(*fused._sample(torch.device("cpu")))
    cuda.update(operands, rounds_once=True)
    cuda.update(operands._replace(slots=torch.arange(48), kept=None), rounds_once=False)
    assert [f"sm_{capability}" in each.asm["ptx"] and len(each.asm["cubin"]) > 0 for each in built] == [True, True]
    assert ["fma.rn.f32" in each.asm["ptx"] for each in built] == [True, False]


def interpret():
    from triton.runtime.interpreter import InterpretedFunction, InterpreterBuilder, TensorHandle

    from flora_hf.optim.fused import cuda

    def fma(self, x, y, z):  # the interpreter's own rounds twice, unlike a GPU's
        return TensorHandle((x.data.astype("float64") * y.data + z.data).astype("float32"), z.dtype.scalar)

    InterpreterBuilder.create_fma = fma
    cuda._update = InterpretedFunction(cuda._update.fn)
    triton.language.cdiv = InterpretedFunction(triton.language.cdiv.fn)
    with mock.patch.object(cpu, "update", cuda.update):
        for index, case in enumerate(fused_parity.CASES):
            fused_parity.assert_gives_the_plain_bits(*case, 0.1 * (index % 2), "cpu")


def test_its_interpreter_gives_the_bits_of_the_plain_update():
    assert launch.status_of(interpret) == 0  # in a process of its own, since the interpreter patches Triton
