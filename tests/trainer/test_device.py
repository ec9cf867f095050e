"""Every run names its device, and warns of a GPU that torch cannot use."""

import logging
import re
import shutil

import pytest
import torch

from flora_hf.trainer import device
from tests import tiny, toy_chat


@pytest.fixture
def machine(monkeypatch):
    """A function that sets up a machine on which torch sees no GPU."""

    def set_up(tool=None, system="Windows", cuda=None, visible=None):
        monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)
        monkeypatch.setattr(torch.version, "cuda", cuda)
        monkeypatch.setattr(shutil, "which", lambda name: name if name == tool else None)
        monkeypatch.setattr(device.subprocess, "check_output", lambda *_, **__: b"GeForce RTX 4060\r\nanother\r\n")
        monkeypatch.setattr(device, "_nvidia_gpu", device._nvidia_gpu.__wrapped__)
        monkeypatch.setattr(device, "platform", type("Platform", (), {"system": lambda: system, "version": version}))
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0" if visible is None else visible)

    def version():
        return "Darwin Kernel Version 23.0.0: RELEASE_ARM64_T6000"

    return set_up


@pytest.mark.parametrize(
    ("setup", "expected"),
    [
        ({"tool": "nvidia-smi"}, "GeForce RTX 4060, but torch .* this build has no CUDA"),
        ({"tool": "nvidia-smi", "cuda": "13.0"}, "CUDA 13.0 does not start.* Update the driver"),
        ({"tool": "rocm-smi", "system": "Linux"}, "this build has no ROCm"),
        ({"system": "Darwin"}, "a Python that is built for arm64"),
        ({"tool": "nvidia-smi", "visible": ""}, None),
        ({}, None),
    ],
)
def test_a_gpu_that_torch_cannot_use_is_named_with_the_way_out(setup, expected, machine):
    machine(**setup)
    warning = device.unusable_gpu()
    assert warning is None if expected is None else re.search(expected, warning)


def test_a_script_names_its_device_and_warns(machine, tmp_path, caplog):
    machine(tool="nvidia-smi")
    with caplog.at_level(logging.INFO, "flora_hf"):
        tiny.trained(tmp_path, tiny.build())
    assert caplog.messages[0].startswith("Device: cpu")
    assert "GeForce RTX 4060" in caplog.messages[1]


def test_a_recipe_names_its_device_once(chat_model, tmp_path, capsys):
    flags = ["--train_file", toy_chat.write_pairs(tmp_path / "mine.jsonl", 4), "--do_eval", "false"]
    toy_chat.train(chat_model, tmp_path / "run", *flags, "--do_predict", "false")
    assert capsys.readouterr().err.count("Device: cpu") == 1
