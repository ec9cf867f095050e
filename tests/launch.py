"""Starting processes cheaply, and waiting for them with a time limit. They talk to each other on loopback."""

import multiprocessing
import os
import runpy
import signal
import socket
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import pytest
from torch.distributed.launcher import api
from torch.distributed.launcher.api import launch_agent

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
TIME_LIMIT = 300  # seconds


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(*arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node=2", "--master_addr=127.0.0.1"]
    return [*launcher, f"--master_port={free_port()}", *map(str, arguments)]


def run(command):
    """Run a command of the form `python -m MODULE ...` in a forked process, and require that it succeeds."""
    assert status_of(run_module, command) == 0


def status_of(function, *arguments):
    """Call `function` in a forked process, and return that process's exit status."""
    with forked(function, *arguments) as process:
        return exit_status(process)


@contextmanager
def forked(function, *arguments):
    """Call `function` in a new process, and on leaving kill whatever still runs in that process's group.

    The process is forked from a server that has imported `tests.preloaded`, which saves ten seconds of imports.
    """
    if sys.platform != "linux":
        pytest.skip("forks a process that has imported torch, which is safe only on Linux")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.preloaded"])
    process = context.Process(target=_call_in_new_group, args=(function, *arguments))
    # The server keeps the environment of its first use, so it must not get what earlier tests have left in ours.
    with mock.patch.dict(os.environ, ENVIRONMENT, HF_DATASETS_CACHE=os.environ["HF_DATASETS_CACHE"], clear=True):
        process.start()
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.join(TIME_LIMIT)


def exit_status(process):
    process.join(TIME_LIMIT)
    assert process.exitcode is not None, f"The process still runs after {TIME_LIMIT} s."
    return process.exitcode


def wait_until(condition, process):
    """Wait for something that the running `process` should bring about."""
    deadline = time.monotonic() + TIME_LIMIT
    while not condition():
        assert process.is_alive(), f"The process ended early, with the status {process.exitcode}."
        assert time.monotonic() < deadline, f"Still waiting after {TIME_LIMIT} s."
        time.sleep(0.005)


def run_module(command):
    """Do in this process what `python -m MODULE ...` does. If MODULE is a launcher, it forks its workers."""
    command = list(map(str, command))
    module, *arguments = command[command.index("-m") + 1 :]
    sys.argv = [module, *arguments]
    with mock.patch.object(api, "launch_agent", _launch_by_forking):
        runpy.run_module(module, run_name="__main__", alter_sys=True)


def _launch_by_forking(config, interpreter, command, *more, **options):
    """torchrun and `accelerate launch` both end here. They set up and supervise their workers as usual."""
    config.start_method = "fork"
    return launch_agent(config, run_module, [command], *more, **options)


def _call_in_new_group(function, *arguments):
    os.setsid()
    function(*arguments)
