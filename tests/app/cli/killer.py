"""Kills a training run at random moments, and starts it again each time."""

import os
import random
import signal
import time

from flora_hf.app.cli.main import main


def complete_steps(output):
    return [int(mark.parent.name.split("-")[1]) for mark in output.glob("checkpoint-*/whole")]


def wait_for_checkpoint(output, step, child):
    """Return the time at which `child` begins to save this step's checkpoint, or a later one."""
    while not any(int(folder.name.split("-")[1]) >= step for folder in output.glob("checkpoint-*")):
        assert os.waitpid(child, os.WNOHANG) == (0, 0), "The run ended before it was killed."
        time.sleep(0.003)
    return time.monotonic()


def kill_and_resume(kills, output, arguments, some_while_saving=True):
    """Call this through `launch.forked`, which has made the slow imports and sets the time limit.

    The run must save at every step. Each kill falls at a random point of one step and its saving, so the run gains one
    or two steps between kills on a machine of any speed.
    """
    chance, while_saving, step_seconds = random.Random(0), 0, None
    for _ in range(kills):
        reached = max(complete_steps(output), default=0)
        if not (child := os.fork()):
            main(arguments)
            os._exit(0)
        started = wait_for_checkpoint(output, reached + 2, child)  # the last kill may have left a part of the next one
        step_seconds = step_seconds or wait_for_checkpoint(output, reached + 3, child) - started
        deadline = time.monotonic() + chance.uniform(0, step_seconds)
        while time.monotonic() < deadline and not (output / f"checkpoint-{reached + 3}").exists():
            time.sleep(0.001)
        os.kill(child, signal.SIGKILL)
        assert os.WIFSIGNALED(os.waitpid(child, 0)[1])
        while_saving += len(complete_steps(output)) < len(list(output.glob("checkpoint-*")))
        assert max(complete_steps(output), default=0) > reached
    assert while_saving or not some_while_saving
    main(arguments)
