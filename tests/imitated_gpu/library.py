"""Builds and loads `device.cpp`. It imports no torch, which looks for CUDA only once."""

import ctypes
import hashlib
import os
import shutil
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

SOURCE = Path(__file__).with_name("device.cpp")
ChooseAttention = ctypes.CFUNCTYPE(*[ctypes.c_int] * 7)


class Unavailable(Exception):
    """The message says why this machine cannot build the device."""


class State(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("used", "peak", "limit")),  # bytes
        *((name, ctypes.c_int64) for name in ("has_grouped_kernel", "refuses_waits", "has_error", "skips_products")),
        ("choose_attention", ChooseAttention),
    )


def build():
    """Return the path of the shared library, which is kept for each source and each torch."""
    torch = _torch_folder()
    if sys.platform != "linux" or not shutil.which("g++"):
        raise Unavailable("it needs Linux and g++.")
    if any(torch.glob("lib/libc10_[ch]*.so")):
        raise Unavailable("it needs a build of torch for the CPU alone.")
    key = hashlib.sha256(SOURCE.read_bytes() + bytes(torch) + (torch / "version.py").read_bytes()).hexdigest()[:12]
    built = SOURCE.parent / "__pycache__" / f"device-{key}.so"
    if not built.exists():
        built.parent.mkdir(exist_ok=True)
        partial = built.with_suffix(f".{os.getpid()}")  # another process may be building it too
        linking = [f"-L{torch}/lib", f"-Wl,-rpath,{torch}/lib", "-lc10", "-ltorch_cpu"]
        command = ["g++", "-std=c++20", "-O1", "-w", "-shared", "-fPIC", f"-I{torch}/include", SOURCE, "-o", partial]
        if (done := subprocess.run([*command, *linking], capture_output=True, text=True)).returncode:
            raise Unavailable(f"g++ fails with this torch: {done.stderr[:2000]}")
        partial.replace(built)
    return built


@cache
def load():
    assert "torch" not in sys.modules, "Start Python with `-m tests.imitated_gpu`."
    built = build()
    ctypes.CDLL(str(_torch_folder() / "lib" / "libtorch_global_deps.so"), ctypes.RTLD_GLOBAL)
    device = ctypes.CDLL(str(built), ctypes.RTLD_GLOBAL)
    device.set_pinned.argtypes = ctypes.c_void_p, ctypes.c_size_t
    device.count_kernel.argtypes = ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64
    device.read_counts.restype, device.set_inside_kernel.restype = ctypes.c_char_p, ctypes.c_bool
    return device


def _torch_folder():
    return Path(find_spec("torch").origin).parent
