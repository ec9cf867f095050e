"""Tests on a GPU, real or imitated. `tests/test_gpu_check.py` runs them on the imitation."""

import pytest
import torch

from tests import imitated_gpu

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU, or a run on tests.imitated_gpu")
needs_imitation = pytest.mark.skipif(not imitated_gpu.is_active, reason="needs a run on tests.imitated_gpu")
