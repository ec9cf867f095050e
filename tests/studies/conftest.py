import types

import pytest

from flora_hf.cli.main import main
from flora_hf.studies import job


@pytest.fixture
def launched(monkeypatch):
    """Trains in this process, which saves the imports, and lists the commands."""
    commands = []

    def run(command, stdout, **_):
        commands.append(command)
        try:
            main(command[command.index("train") :])
        except SystemExit as stop:
            stdout.write("flora-hf: refused\n")
            return types.SimpleNamespace(returncode=stop.code)
        return types.SimpleNamespace(returncode=0)

    monkeypatch.setattr(job.subprocess, "run", run)
    return commands
