"""Tests on a real GPU. With FLORA_REHEARSE=1, those that do not depend on CUDA itself run on the CPU."""

import os

import pytest
import torch

DEVICE = "cpu" if os.environ.get("FLORA_REHEARSE") else "cuda"
needs_device = pytest.mark.skipif(DEVICE == "cuda" and not torch.cuda.is_available(), reason="needs a GPU")
needs_cuda = pytest.mark.skipif(DEVICE != "cuda" or not torch.cuda.is_available(), reason="needs a GPU")
