"""Child processes for tests. All are forked from one server, so torch and transformers are imported only once."""

import multiprocessing
import os
import time
from multiprocessing.connection import wait

from tests import launch

_CONTEXT = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
_CONTEXT.set_forkserver_preload(["flora_hf.trainer.session", "flora_hf.optim.orthogonal", "tests.placement.preload"])


def run(target, *argument_lists, timeout=500):
    """Run one process for each list of arguments, and return their exit codes. The first failure ends the others."""
    children = [_CONTEXT.Process(target=target, args=arguments) for arguments in argument_lists]
    deadline = time.monotonic() + timeout
    try:
        for child in children:
            child.start()
        while (running := [c.sentinel for c in children if c.is_alive()]) and not any(c.exitcode for c in children):
            assert wait(running, max(0, deadline - time.monotonic())), f"{target.__name__} took over {timeout} s"
    finally:
        for child in filter(_CONTEXT.Process.is_alive, children):
            child.kill()
            child.join(timeout)
    return [child.exitcode for child in children]


def run_pair(target, *arguments):
    """Run `target(*arguments)` in two processes, with the environment that torchrun would give them."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": launch.free_port(), "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    shared["GLOO_SOCKET_IFNAME"] = launch.ENVIRONMENT["GLOO_SOCKET_IFNAME"]
    environments = [shared | {"RANK": rank, "LOCAL_RANK": rank} for rank in "01"]
    assert run(_in_environment, *[(each, target, arguments) for each in environments]) == [0, 0]


def _in_environment(environment, target, arguments):
    os.environ.update(environment)
    target(*arguments)
