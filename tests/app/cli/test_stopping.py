"""Ctrl-C, SIGTERM, a closed terminal or pipe, and running out of memory."""

import os
import signal
import sys
from functools import partial

import pytest
import torch

from flora_hf.app.cli.main import main
from flora_hf.app.recipe.callbacks.meter import Meter
from tests import launch, toy_chat
from tests.toy_chat import arguments, train, write_pairs
from tests.toy_recipe import final_weights, results

HANG_UP = getattr(signal, "SIGHUP", None) or signal.SIGBREAK  # Windows has only the latter
# Three updates an epoch, each of two micro-batches.
FLAGS = ["--num_train_epochs", 3, "--total_batch_size", 4, "--per_device_train_batch_size", 2, "--do_predict", "false"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return toy_chat.save_model(tmp_path_factory.mktemp("model"), attention_dropout=0.1, num_hidden_layers=1)


@pytest.fixture
def in_update(monkeypatch):
    """Calls a function once, between the micro-batches of an update."""

    def arrange(update, function):
        waiting = [function]

        def on_substep_end(self, args, state, control, **kwargs):
            if state.global_step + 1 == update and waiting:
                waiting.pop()()

        monkeypatch.setattr(Meter, "on_substep_end", on_substep_end)

    return arrange


def stopped(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main(command)
    return stop.value.code, capsys.readouterr().err.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "update", "flags"),
    [
        (signal.SIGINT, 5, "--train_file {}/train.jsonl"),
        (HANG_UP, 3, "--train_file {}/train.jsonl --eval_strategy epoch --save_strategy no"),
        (signal.SIGTERM, 5, "--dataset_name {} --streaming true --max_steps 8 --max_held_out 2"),
    ],
    ids=["in the second epoch", "at an epoch's end", "in a stream's second pass"],
)
def test_a_signal_saves_and_the_same_command_ends_with_the_same_weights(
    number, update, flags, model, in_update, tmp_path, capsys
):
    (tmp_path / "set").mkdir()
    write_pairs(tmp_path / "set" / "train.jsonl", 12)
    flags, handler = [*FLAGS, *flags.format(tmp_path / "set").split()], signal.getsignal(number)
    expected = train(model, tmp_path / "uninterrupted", *flags)
    in_update(update, lambda: signal.raise_signal(number))
    status, message = stopped(arguments(model, tmp_path / "run", *flags), capsys)
    assert status == 128 + number
    assert f"saved {tmp_path / 'run' / f'checkpoint-{update}'}. To resume, repeat the command" in message
    assert signal.getsignal(number) is handler
    resumed = train(model, tmp_path / "run", *flags)
    assert "Resuming from" in capsys.readouterr().err
    assert final_weights(tmp_path / "run") == final_weights(tmp_path / "uninterrupted")
    assert (resumed["before_loss"], resumed["eval_loss"]) == (expected["before_loss"], expected["eval_loss"])


@pytest.mark.skipif(sys.platform == "win32", reason="has no nohup")
def test_under_nohup_a_closed_terminal_does_not_stop_the_run(model, in_update, tmp_path, request):
    request.addfinalizer(partial(signal.signal, signal.SIGHUP, signal.signal(signal.SIGHUP, signal.SIG_IGN)))
    in_update(2, lambda: signal.raise_signal(signal.SIGHUP))
    flags = ["--train_file", write_pairs(tmp_path / "mine.jsonl", 12), *FLAGS, "--max_steps", 3]
    assert train(model, tmp_path / "run", *flags)["train_steps"] == 3


def train_until_the_output_closes(command, open_ends, number):
    """As under `| tee`, or in a terminal that is closed: the other end goes first, and then the signal arrives."""
    other_end, own_end = open_ends()
    for descriptor in (1, 2):
        os.dup2(own_end, descriptor)
    sys.stdout, sys.stderr = (open(descriptor, "w", buffering=1, closefd=False) for descriptor in (1, 2))  # noqa: SIM115

    def close(self, args, state, control, **kwargs):
        if state.global_step == 1:
            os.close(other_end)
            signal.raise_signal(number)

    Meter.on_substep_end = close
    main(command)


@pytest.mark.slow
@pytest.mark.parametrize(("open_ends", "number"), [(os.pipe, signal.SIGINT), (getattr(os, "openpty", None), HANG_UP)])
def test_a_run_saves_though_its_output_is_gone(open_ends, number, model, tmp_path):
    flags = ["--train_file", write_pairs(tmp_path / "mine.jsonl", 12), *FLAGS, "--logging_steps", 1]
    command = arguments(model, tmp_path / "run", *flags, "--disable_tqdm", "false")
    assert launch.status_of(train_until_the_output_closes, command, open_ends, number) == 128 + number
    assert (tmp_path / "run" / "checkpoint-2" / "whole").exists()


def test_a_second_ctrl_c_does_not_wait(model, in_update, tmp_path, capsys):
    in_update(2, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    command = arguments(model, tmp_path / "run", "--train_file", write_pairs(tmp_path / "mine.jsonl", 12), *FLAGS)
    assert stopped(command, capsys)[0] == 130
    assert not list((tmp_path / "run").glob("checkpoint-*"))


def test_changed_data_stops_a_resumed_run_and_loses_nothing(model, in_update, tmp_path, capsys, refused):
    flags = ["--train_file", file := write_pairs(tmp_path / "mine.jsonl", 12), *FLAGS]
    in_update(2, lambda: signal.raise_signal(signal.SIGTERM))
    stopped(arguments(model, tmp_path / "run", *flags), capsys)
    file.write_text(file.read_text().replace("red, 3", "red, 4"))
    assert "The train data has changed since" in refused(arguments(model, tmp_path / "run", *flags))
    write_pairs(file, 12)
    assert train(model, tmp_path / "run", *flags)["train_steps"] == 9


def run_out_of_gpu_memory():
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has a total capacity of")


@pytest.mark.slow
@pytest.mark.parametrize(("fail", "update"), [(run_out_of_gpu_memory, 1), (lambda: torch.empty(2**58), 3)])
def test_running_out_of_memory_ends_in_advice_that_works(fail, update, model, in_update, tmp_path, refused):
    flags = ["--train_file", write_pairs(tmp_path / "mine.jsonl", 12), *FLAGS, "--save_steps", 2]
    in_update(update, fail)
    message = refused(arguments(model, tmp_path / "run", *flags))
    advice = "--per_device_train_batch_size 1 --gradient_accumulation_steps 4"
    assert f"Try, in this order: {advice};" in message
    resume = "--resume_from_checkpoint true" * (update > 2)
    assert ("--resume_from_checkpoint" in message) == bool(resume)
    assert train(model, tmp_path / "run", *flags, *advice.split(), *resume.split())["train_steps"] == 9


@pytest.mark.slow
def test_a_signal_to_one_of_two_processes_stops_both_and_they_resume_to_the_same_weights(model, tmp_path):
    file = write_pairs(tmp_path / "mine.jsonl", 15)
    flags = [*FLAGS, "--train_file", file, "--train_val_split", 0.2, "--per_device_train_batch_size", 1]
    launch.run(launch.torchrun("-m", "tests.app.cli.stopped_pair", tmp_path, *arguments(model, "set below", *flags)))
    assert final_weights(tmp_path / "stopped") == final_weights(tmp_path / "uninterrupted")
    alone = train(
        tmp_path / "uninterrupted", tmp_path / "alone", *flags, "--do_train", "false"
    )  # 3 rows do not divide by 2
    assert results(tmp_path / "uninterrupted")["eval_loss"] == pytest.approx(alone["eval_loss"], rel=1e-5)
