"""Runs a recipe again and again, killing it at random moments, until it ends by itself. Prints what was killed.

Children are forked after the slow imports, so that a kill costs a second.
"""

import json
import os
import random
import signal
import sys
import time
from pathlib import Path

import flora_hf.app.recipe.settings
import flora_hf.app.recipe.stages  # noqa: F401
from flora_hf.app.cli.main import main


def whole_steps(output):
    return [int(mark.parent.name.split("-")[1]) for mark in output.glob("checkpoint-*/whole")]


def run(kills, output, arguments):
    chance, killed, while_saving = random.Random(0), 0, 0
    while True:
        reached = max(whole_steps(output), default=0)
        if not (child := os.fork()):
            main(arguments)
            os._exit(0)
        deadline, status = None, (0, 0)
        while not (status := os.waitpid(child, os.WNOHANG))[0]:
            if deadline is None and killed < kills and (output / f"checkpoint-{reached + 1}").exists():
                deadline = time.monotonic() + chance.expovariate(1 / 0.04)
            if deadline and time.monotonic() > deadline:
                os.kill(child, signal.SIGKILL)
            time.sleep(0.001)
        if not os.WIFSIGNALED(status[1]):
            return {"killed": killed, "while_saving": while_saving, "status": status[1]}
        killed += 1
        while_saving += len(whole_steps(output)) < len(list(output.glob("checkpoint-*")))
        assert max(whole_steps(output), default=0) >= reached
        if (output / "all_results.json").exists():
            return {"killed": killed, "while_saving": while_saving, "status": 0}


if __name__ == "__main__":
    print(json.dumps(run(int(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])))
