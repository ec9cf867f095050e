"""scripts/gpu_check.py runs this folder without the fixtures above it, which need more packages."""

import pytest
import torch

from flora_hf.optim import fusion
from tests.clean_state import clean_global_state, detach_optimizers, freeze_older_objects, restore_logger  # noqa: F401
from tests.slow_cases import mark_most_cases_slow


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    mark_most_cases_slow(items)


@pytest.fixture
def capability(monkeypatch):
    """A function that gives the imitated GPU another compute capability."""
    from tests.imitated_gpu.runtime import properties, state

    def become(major, minor):
        monkeypatch.setattr(properties, "major", major)
        monkeypatch.setattr(properties, "minor", minor)
        monkeypatch.setattr(state, "has_grouped_kernel", major in (9, 10))
        fusion.works_on.cache_clear()

    yield become
    fusion.works_on.cache_clear()


@pytest.fixture(autouse=True)
def _lift_memory_limit():
    yield
    torch.cuda.set_per_process_memory_fraction(1.0)
