"""In a process of its own, whose heap no other test has used."""

import platform
import subprocess
import sys

import pytest

from tests import launch
from tests.placement.offload.common import saved

SCRIPT = """
import pathlib, sys, psutil, torch
from flora_hf import Flora
from tests.placement.offload.common import load

def mib_returned():
    tensors = [torch.ones(2**20) for _ in range(64)]
    before = psutil.Process().memory_info().rss
    del tensors[::2]
    return (before - psutil.Process().memory_info().rss) / 2**20

torch.ones(2**22)  # glibc serves later tensors below this size from its heap
first = Flora(load(pathlib.Path(sys.argv[1]), "disk"), rank=4)
print(mib_returned())
second = Flora(load(pathlib.Path(sys.argv[2]), "disk"), rank=4)
for optimizer in (first, second):
    optimizer.detach()
    print(mib_returned())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_dead_tensors_leave_the_process_while_any_offloaded_model_trains_on_the_cpu(tmp_path):
    command = [sys.executable, "-c", SCRIPT, saved(tmp_path / "first"), saved(tmp_path / "second")]
    with_first, with_second, after = map(float, subprocess.check_output(command, env=launch.ENVIRONMENT).split())
    assert with_first > 120
    assert with_second > 120
    assert after < 30
