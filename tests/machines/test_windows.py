"""Runs under Windows' rules for files, signals and pipes, imitated on Linux."""

import errno
import signal
import sys

import pytest
import torch

from flora_hf.app.cli.main import main
from flora_hf.app.files import writing
from flora_hf.app.plan.setting import command_line
from flora_hf.app.recipe.callbacks.meter import Meter
from tests import toy_chat
from tests.app.models.checkpoints import command, interrupt, offload_everything, train, weights_in
from tests.machines.windows import IS_IMITABLE, open_files_locked

pytestmark = pytest.mark.skipif(not IS_IMITABLE, reason="imitates Windows on Linux")


def test_the_imitation_refuses_to_delete_an_open_file(tmp_path):
    with open_files_locked() as refused, (tmp_path / "file").open("w"), pytest.raises(PermissionError):
        (tmp_path / "file").unlink()
    assert refused == [str(tmp_path / "file")]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("offloads", [False, True])
def test_a_run_closes_each_file_before_it_deletes_or_replaces_it(offloads, chat_model, tmp_path, monkeypatch):
    if offloads:
        offload_everything(monkeypatch)
    output, flags = tmp_path / "Übung 1", ["--max_steps", 3, "--save_steps", 1]
    with open_files_locked() as refused:
        interrupt(chat_model, output, *flags)
        train(chat_model, output, *flags)
        resumed = weights_in(output)
        assert train(chat_model, output, *flags, "--overwrite_output_dir", "true")["train_steps"] == 3
    assert refused == []
    torch.testing.assert_close(resumed, weights_in(output), rtol=0, atol=0)
    assert [path.name for path in output.iterdir() if path.is_dir()] == ["checkpoint-3"]


def test_a_file_that_another_program_reads_is_replaced_once_it_is_closed(tmp_path, monkeypatch):
    writing.write_atomically(path := tmp_path / "run.json", "old")
    with open_files_locked() as refused, path.open() as reader:
        monkeypatch.setattr(writing.time, "sleep", lambda _: reader.close())
        writing.write_atomically(path, "new")
    assert (refused, path.read_text()) == ([str(path)], "new")


def test_ctrl_break_saves_where_there_is_no_sighup(chat_model, tmp_path, monkeypatch):
    monkeypatch.delattr(signal, "SIGHUP")
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGWINCH, raising=False)  # which is ignored unless it is handled
    monkeypatch.setattr(Meter, "on_pre_optimizer_step", lambda *_, **__: signal.raise_signal(signal.SIGBREAK))
    with pytest.raises(SystemExit):
        main(command(chat_model, tmp_path / "run"))
    assert (tmp_path / "run" / "checkpoint-1" / "whole").exists()


def test_preview_ends_quietly_when_its_pipe_closes(chat_model, tmp_path, monkeypatch):
    def write(_):
        raise OSError(errno.EINVAL, "Invalid argument")

    file = toy_chat.write_pairs(tmp_path / "mine.jsonl", 4)
    with (tmp_path / "pipe").open("w") as pipe:
        pipe.write = write
        monkeypatch.setattr(sys, "stdout", pipe)
        main(["preview", "chat", "--model_name_or_path", str(chat_model), "--train_file", str(file), "--json"])
        pipe.buffer.write(b"what Python flushes as it exits")
    assert (tmp_path / "pipe").read_text() == ""


def test_printed_flags_are_quoted_for_cmd(monkeypatch):
    monkeypatch.setattr("platform.system", lambda: "Windows")
    assert command_line({"kwargs": {"offload": True}}) == r'--kwargs "{\"offload\": true}"'
