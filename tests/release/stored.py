"""The files that releases wrote. `write.py` made them."""

import shutil
from pathlib import Path

import torch
from safetensors.torch import load_file

DATA = Path(__file__).parent / "data"
RELEASES = sorted(path.name for path in DATA.iterdir())


def enter_copy_of(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / release, tmp_path / "release"))


def assert_ends_as_the_release_did(folder):
    """To rounding, as another processor adds in another order. One update moves a weight by up to 1e-2."""
    end = load_file(f"{folder}/checkpoint-6/model.safetensors")
    torch.testing.assert_close(end, load_file(f"{folder}-end.safetensors"), rtol=0, atol=2e-4)
