"""Runs in a process of its own, whose heap no other test has used."""

import platform

import psutil
import pytest
import torch

from flora_hf import Flora
from tests import launch
from tests.placement.offload.common import load, saved


def mib_returned():
    """Of 16 MiB that are freed between tensors that stay alive."""
    tensors = [torch.ones(2**18) for _ in range(32)]
    before = psutil.Process().memory_info().rss
    del tensors[::2]
    return (before - psutil.Process().memory_info().rss) / 2**20


def check_two_models(first_folder, second_folder):
    torch.empty(2**22)  # glibc serves later tensors below this size from its heap
    first = Flora(load(first_folder, "disk"), rank=4)
    assert mib_returned() > 15
    second = Flora(load(second_folder, "disk"), rank=4)
    first.detach()
    assert mib_returned() > 15
    second.detach()
    assert mib_returned() < 4


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_dead_tensors_leave_the_process_while_any_offloaded_model_trains_on_the_cpu(tmp_path):
    assert launch.status_of(check_two_models, saved(tmp_path / "first"), saved(tmp_path / "second")) == 0
