"""Two processes that train together."""

import os
from multiprocessing.connection import wait

from tests import launch


def run_pair(target, *arguments):
    """Run `target(*arguments)` in two processes, with the environment that torchrun would give them."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": launch.free_port(), "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    with (
        launch.forked(_in_environment, shared | {"RANK": "0", "LOCAL_RANK": "0"}, target, arguments) as first,
        launch.forked(_in_environment, shared | {"RANK": "1", "LOCAL_RANK": "1"}, target, arguments) as second,
    ):
        ended = wait([first.sentinel, second.sentinel], launch.TIME_LIMIT)
        assert ended, f"Both processes still run after {launch.TIME_LIMIT} s."
        for process in sorted((first, second), key=lambda process: process.sentinel not in ended):
            assert launch.exit_status(process) == 0  # if one has failed, the other may wait for it for ever


def _in_environment(environment, target, arguments):
    os.environ.update(environment)
    target(*arguments)
