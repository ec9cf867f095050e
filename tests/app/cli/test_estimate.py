"""The time that `flora-hf train` announces, on a clock that counts multiply-adds in place of seconds."""

import re

import pytest
from torch.utils.flop_counter import FlopCounterMode

from flora_hf.app.plan import timing
from flora_hf.app.recipe import estimate
from flora_hf.app.recipe.meter import Meter
from tests import toy_chat
from tests.toy_chat import train
from tests.toy_recipe import final_weights

FLAGS = ["--max_steps", 3, "--total_batch_size", 4, "--do_eval", "false", "--optim_args", "rank=4"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return toy_chat.save_model(tmp_path_factory.mktemp("model"), num_hidden_layers=9, intermediate_size=128)


@pytest.fixture
def flags(tmp_path, monkeypatch):
    monkeypatch.setattr(estimate, "FEWEST_MULTIPLY_ADDS", 0)
    system = "Say what you are asked to say, please." * 4
    rows = [{"system": system, "question": asked, "answer": reply} for asked, reply in toy_chat.pairs(12)]
    return ["--train_file", toy_chat.write(tmp_path / "mine.jsonl", rows), *FLAGS]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("more", ["", "--per_device_train_batch_size 2 --activation_checkpointing true"])
def test_a_few_blocks_tell_the_work_of_the_run(more, model, flags, tmp_path, monkeypatch):
    announced, marks, counter = [], [], FlopCounterMode(display=False)
    monkeypatch.setattr(timing, "_now", lambda _: counter.get_total_flops())
    monkeypatch.setattr(estimate, "_in_words", announced.append)
    for event in ("on_train_begin", "on_train_end"):
        monkeypatch.setattr(Meter, event, lambda *_, **__: marks.append(counter.get_total_flops()))
    with counter:
        train(model, tmp_path / "run", *flags, *more.split())
    assert announced[1] == 3 * announced[0] == pytest.approx(marks[1] - marks[0], rel=0.15)


def test_the_measurement_changes_nothing_and_its_failure_is_no_error(model, flags, tmp_path, monkeypatch, capsys):
    train(model, tmp_path / "measured", *flags)
    assert re.search(r"a step will take about [\d.]+ seconds, and all 3 about", capsys.readouterr().err)
    monkeypatch.setattr(timing, "allocate", lambda *_: 1 / 0)
    train(model, tmp_path / "failed", *flags)
    assert "could not be measured (ZeroDivisionError" in capsys.readouterr().err
    assert final_weights(tmp_path / "measured") == final_weights(tmp_path / "failed")


def test_times_are_rounded_and_in_a_fitting_unit():
    assert [*map(estimate._in_words, (0.234, 97, 1234, 40000, 10**6))] == [
        "0.23 seconds", "97 seconds", "21 minutes", "11 hours", "12 days",
    ]  # fmt: skip
