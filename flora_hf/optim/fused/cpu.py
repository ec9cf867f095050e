"""Compiles and calls `cpu.c`. That takes a fraction of a second, where `torch.compile` would take many."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from flora_hf.optim.fused.operands import Operands

# Left to itself, a compiler may round a product and a sum together, which changes the bits.
_FLAGS = ("-O3", "-march=native", "-ffp-contract=off", "-shared", "-fPIC")


def update(operands: Operands, rounds_once: bool) -> None:
    weight, values, slots, rows, kept, columns, row_noise, column_noise = operands
    library, axis = _library(rounds_once), 1 if weight.stride(2) == 1 else 2
    function = library.update_rows if axis == 1 else library.update_columns
    if values.stride(3 - axis) != 1:
        values = values.contiguous() if axis == 1 else values.mT.contiguous().mT
    sizes = *weight.shape[1:], values.shape[2], weight.stride(axis), values.stride(axis)
    for index in range(len(weight)):
        own = [None if part is None else part[index] for part in (weight, values, rows, kept, columns, row_noise)]
        tensors = *own[:2], slots, *own[2:], column_noise
        pointers = (ctypes.c_void_p(None if tensor is None else tensor.data_ptr()) for tensor in tensors)
        function(*pointers, *map(ctypes.c_int64, sizes))


@cache
def _library(rounds_once: bool) -> ctypes.CDLL:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if not shutil.which(compiler[0]):
        raise OSError(f"there is no C compiler named {compiler[0]}")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        source, built = Path(__file__).with_suffix(".c"), Path(folder, "update.so")
        command = [*compiler, *_FLAGS, f"-DROUNDS_ONCE={rounds_once:d}", str(source), "-o", str(built), "-lm"]
        if (done := subprocess.run(command, capture_output=True, text=True, errors="replace")).returncode:
            raise OSError(f"{compiler[0]} failed: {done.stderr.strip()[-200:]}")
        return ctypes.CDLL(str(built))
