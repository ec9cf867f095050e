"""Kills a training run at random moments, and starts it again each time."""

import os
import random
import signal
import time

from flora_hf.app.cli.main import main


def complete_steps(output):
    return [int(mark.parent.name.split("-")[1]) for mark in output.glob("checkpoint-*/whole")]


def kill_and_resume(kills, output, arguments):
    """Call this through `launch.forked`, which has made the slow imports and sets the time limit."""
    chance, while_saving = random.Random(0), 0
    for _ in range(kills):
        reached = max(complete_steps(output), default=0)
        if not (child := os.fork()):
            main(arguments)
            os._exit(0)
        while not (output / f"checkpoint-{reached + 1}").exists():
            assert os.waitpid(child, os.WNOHANG) == (0, 0), "The run ended before it was killed."
            time.sleep(0.001)
        time.sleep(chance.expovariate(1 / 0.025))
        os.kill(child, signal.SIGKILL)
        assert os.WIFSIGNALED(os.waitpid(child, 0)[1])
        while_saving += len(complete_steps(output)) < len(list(output.glob("checkpoint-*")))
        assert max(complete_steps(output), default=0) >= reached
    assert while_saving > 0
    main(arguments)
