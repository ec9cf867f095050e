"""Runs `-m MODULE ...`, `-c CODE` or `SCRIPT ...` as Python does, with the imitated GPU."""

import os
import runpy
import sys
from importlib import import_module

from tests import imitated_gpu
from tests.imitated_gpu import library

os.environ["HF_HUB_OFFLINE"] = "1"  # the Hub's kernels are built for a real GPU
try:
    library.load()
except library.Unavailable as reason:
    sys.exit(f"The imitated GPU cannot be built: {reason}")
for part in ("runtime", "kernels", "attention"):
    import_module(f"tests.imitated_gpu.{part}")
imitated_gpu.is_active = True

first, *others = sys.argv[1:]
if first == "-m":
    sys.argv = others
    runpy.run_module(others[0], run_name="__main__", alter_sys=True)
elif first == "-c":
    exec(others[0], {})
else:
    sys.argv = [first, *others]
    sys.path.insert(0, os.path.dirname(os.path.abspath(first)))
    runpy.run_path(first, run_name="__main__")
