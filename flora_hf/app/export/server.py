"""A server of our own on a free port of the loopback address."""

import json
import os
import re
import socket
import subprocess
import time
import urllib.request
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.error import HTTPError

import psutil

from flora_hf.packing.images import BatchImages

HOST = "127.0.0.1"
_SECONDS = 1800  # for loading a large model from a slow disk, or for one request
_SETTINGS = ("OLLAMA_", "LLAMA_ARG_", "LLAMA_API_KEY")  # the user's, in the environment
_SHOWN_LINES, _SHOWN_CHARACTERS = 3, 400  # of an error
_FAULT = re.compile(r"\berror\b|assert|what\(\)", re.IGNORECASE)  # in a line of a log
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class ServerError(Exception):
    """The program refused a request, or ended."""


class Reply(NamedTuple):
    """A greedy continuation. `tokens` are without the one that `stopped` it."""

    prompt: list[int]
    tokens: list[int]
    stopped: bool
    images: BatchImages | None = None  # those in the prompt


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return listener.getsockname()[1]


def environment(**own: str) -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith(_SETTINGS)} | own


def request(port: int, path: str, body: Mapping[str, Any] | None = None) -> Any:
    data = None if body is None else json.dumps(body).encode()
    try:
        with _DIRECT.open(f"http://{HOST}:{port}{path}", data, _SECONDS) as response:
            return json.loads(response.read().decode(errors="replace"))
    except HTTPError as error:
        raise ServerError(error.read().decode(errors="replace")[:_SHOWN_CHARACTERS]) from None
    except OSError as error:
        raise ServerError(f"it did not answer ({error})") from None


@contextmanager
def serving(
    command: Sequence[object], variables: Mapping[str, str], port: int, ready: str, log: Path
) -> Iterator[None]:
    """Enter once the path `ready` answers."""
    with log.open("wb") as output:
        process = psutil.Popen(
            [*map(str, command)], env=variables, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
    try:
        deadline = time.monotonic() + _SECONDS
        while not _answers(port, ready):
            if process.poll() is not None or time.monotonic() > deadline:
                lines = log.read_text(errors="replace").strip().splitlines()
                first = next((at for at, line in enumerate(lines) if _FAULT.search(line)), len(lines) - 1)
                raise ServerError(" ".join(lines[first : first + _SHOWN_LINES])[:_SHOWN_CHARACTERS])
            time.sleep(0.05)
        yield
    finally:
        with suppress(psutil.NoSuchProcess):
            for own in (processes := [*process.children(recursive=True), process]):  # Ollama's runner is a child
                with suppress(psutil.NoSuchProcess):
                    own.kill()
            psutil.wait_procs(processes, timeout=5)


def _answers(port: int, path: str) -> bool:
    with suppress(ServerError):
        request(port, path)
        return True
    return False
