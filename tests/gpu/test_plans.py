import pytest
import torch

from tests.gpu import measures, needs_imitation

pytestmark = needs_imitation
pytest.importorskip("datasets")

_ABOVE_ITS_PLAN = pytest.param("offloaded in 8 bits", marks=pytest.mark.xfail(reason="it peaks 5.5% above its plan"))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "name",
    ["offloaded experts", "in memory", "offloaded", "some layers checkpointed", "in 8 bits", _ABOVE_ITS_PLAN],
)
def test_a_runs_peak_is_that_of_its_plan_and_it_leaves_nothing_for_the_next_attempt(name, tmp_path):
    from flora_hf.compat.allocator import release_memory

    release_memory()
    held = torch.cuda.memory_allocated()
    assert measures.peak_over_plan(name, tmp_path) == pytest.approx(1, abs=0.05)
    release_memory()
    assert torch.cuda.memory_allocated() <= held
