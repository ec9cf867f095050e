"""A run on the disk that is killed a dozen times ends with the weights of a run in memory."""

import os
import random
import signal
import sys

import pytest

from tests import launch, tiny
from tests.placement.offload.common import assert_same_values, checksums, load, saved

OPTIONS = {
    "max_steps": 14, "gradient_accumulation_steps": 1, "save_strategy": "steps", "save_steps": 1,
    "save_total_limit": 2, "optim_args": "rank=5,beta1=0.9,kappa=3",
}  # fmt: skip
# Each span starts at an event, and covers about so many calls of Python and C functions.
SPANS = {"on_step_begin": 4000, "on_pre_optimizer_step": 2000, "on_step_end": 12000}


def run_until_killed(original, folder, event=None, calls=0):
    """Finishes one update first, so that there is a checkpoint and the run gets on."""
    run = tiny.trainer(folder, load(original, "disk"), **OPTIONS)

    def count_down(*_):
        nonlocal calls
        if (calls := calls - 1) < 0:
            os.kill(os.getpid(), signal.SIGKILL)

    def arm_after_saving(**_):
        run.add_callback(tiny.Call(**{event: lambda **_: sys.setprofile(count_down)}))

    if event:
        run.add_callback(tiny.Call(on_save=arm_after_saving))
    run.train(resume_from_checkpoint=folder.exists() and any(folder.iterdir()))
    run.save_model(folder / "final")


@pytest.mark.slow
def test_a_run_that_is_killed_at_any_moment_resumes_to_the_same_weights(tmp_path):
    original, folder, draw = saved(tmp_path, num_hidden_layers=1), tmp_path / "run", random.Random(0)
    before = checksums(original)
    cut_short = 0
    for event in [*SPANS, "on_step_end"] * 3:
        arguments = original, folder, event, draw.randrange(SPANS[event])
        assert launch.status_of(run_until_killed, *arguments) == -signal.SIGKILL
        cut_short += any(not (path / "trainer_state.json").exists() for path in folder.iterdir())
    run_until_killed(original, folder)
    assert cut_short
    assert_same_values(load(folder / "final"), tiny.trained(tmp_path / "memory", load(original), **OPTIONS))
    assert checksums(original) == before
    assert not list(tmp_path.glob("offload/*"))


def test_a_folder_with_no_whole_checkpoint_is_refused(tmp_path):
    (tmp_path / "checkpoint-3").mkdir()
    with pytest.raises(ValueError, match="no complete checkpoint"):
        tiny.trainer(tmp_path).train(resume_from_checkpoint=True)
