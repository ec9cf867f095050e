"""Chat runs, offloaded runs and a mixture of experts that releases stored."""

from pathlib import Path

import pytest
import torch

from tests import toy_chat
from tests.release import write
from tests.release.stored import assert_ends_as_the_release_did, enter_copy_of

STATE_FORMATS = {"4acc541": 2, "786a9e1": 3}


@pytest.fixture(autouse=True, params=STATE_FORMATS)
def release(request, tmp_path, monkeypatch):
    enter_copy_of(request.param, tmp_path, monkeypatch)
    return request.param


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
def test_an_offloaded_script_resumes_from_its_optimizer_state(release):
    state = torch.load("offloaded-script/checkpoint-3/optimizer.pt", weights_only=True)
    assert state["param_groups"][0]["flora"]["format_version"] == STATE_FORMATS[release]
    write.offloaded_trainer().train(resume_from_checkpoint=True)
    assert_ends_as_the_release_did("offloaded-script")


def test_stacked_experts_resume_projected_along_the_axis_that_they_began_with():
    write.experts_trainer().train(resume_from_checkpoint=True)
    assert_ends_as_the_release_did("experts-script")
