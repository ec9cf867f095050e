"""Chat runs, offloaded runs and a mixture of experts that `4acc541` stored."""

from pathlib import Path

import pytest
import torch

from tests import toy_chat
from tests.release import write
from tests.release.stored import assert_ends_as_the_release_did, enter_copy_of


@pytest.fixture(autouse=True)
def _in_a_copy_of_the_release(tmp_path, monkeypatch):
    enter_copy_of("4acc541", tmp_path, monkeypatch)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", write.CHAT_RUNS)
def test_an_interrupted_chat_run_resumes_when_its_command_is_repeated(name, capsys):
    assert ("device_map" in Path(name, "run.json").read_text()) == (name == "offloaded-chat")
    toy_chat.train("chat-model", Path(name), *write.CHAT_RUNS[name])
    assert f"Resuming from {Path(name, 'checkpoint-3')}" in capsys.readouterr().err
    assert_ends_as_the_release_did(name)


def test_a_chat_run_that_goes_on_packed_keeps_the_order_of_its_rows(capsys):
    flags = [*write.CHAT_RUNS["chat"], "--micro_batch_tokens", 64, "--resume_from_checkpoint", "true"]
    toy_chat.train("chat-model", Path("chat"), *flags)
    assert "up to 64 tokens, packed" in capsys.readouterr().err
    assert_ends_as_the_release_did("chat")


@pytest.mark.slow
def test_an_offloaded_script_resumes_from_optimizer_state_of_format_2():
    state = torch.load("offloaded-script/checkpoint-3/optimizer.pt", weights_only=True)
    assert state["param_groups"][0]["flora"]["format_version"] == 2
    write.offloaded_trainer().train(resume_from_checkpoint=True)
    assert_ends_as_the_release_did("offloaded-script")


def test_stacked_experts_resume_projected_along_the_axis_that_they_began_with():
    write.experts_trainer().train(resume_from_checkpoint=True)
    assert_ends_as_the_release_did("experts-script")
