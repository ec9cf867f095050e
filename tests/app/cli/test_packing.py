"""`flora-hf train` with packed rows learns and scores what it does with rows that go alone."""

import json
import signal

import pytest
import torch

from flora_hf.app.cli.main import main
from flora_hf.app.plan import batches
from flora_hf.app.recipe.callbacks.meter import Meter
from flora_hf.app.tasks import generation
from flora_hf.packing.packer import Packer
from flora_hf.placement.offload.weight import OffloadedWeight
from tests import toy_chat
from tests.app.models.checkpoints import weights_in
from tests.toy_chat import arguments, train
from tests.toy_recipe import final_weights

FLAGS = ["--max_steps", 3, "--total_batch_size", 6, "--learning_rate", 1e-3, "--train_val_split", 0.2]
RANK = ["--optim_args", "rank=4,embeddings=true,weight_bits=16"]
ALONE = ["--per_device_train_batch_size", 1]


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    system = "Say what you are asked to say, please, and no more."
    rows = [{"system": system, "question": asked, "answer": reply} for asked, reply in toy_chat.pairs(30)]
    return ["--train_file", toy_chat.write(tmp_path_factory.mktemp("data") / "mine.jsonl", rows), *FLAGS]


@pytest.fixture(scope="module")
def alone(chat_model, flags, tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    return train(chat_model, folder, *flags, *RANK, *ALONE), weights_in(folder)


@pytest.fixture
def layouts(monkeypatch):
    seen, split = [], Packer.split

    def noting(*args):
        micro_batches = split(*args)
        seen.extend(micro_batch.layout for micro_batch in micro_batches)
        return micro_batches

    monkeypatch.setattr(Packer, "split", noting)
    return seen


def assert_alike(results, folder, expected, weights):
    for name in ("before_loss", "train_loss", "eval_loss"):
        assert results[name] == pytest.approx(expected[name], rel=1e-5)
    torch.testing.assert_close(weights_in(folder), weights, rtol=0, atol=2e-5)


@pytest.mark.parametrize(
    ("more", "most_rows", "shares"),
    [
        ("", 6, True),
        ("--share_starts false", 6, False),
        ("--micro_batch_tokens 1", 1, False),
        ("--micro_batch_tokens 4096 --per_device_train_batch_size 2", 2, True),
        ("--memory 250KiB", None, None),
    ],
)
def test_no_way_of_packing_changes_what_is_learned(
    more, most_rows, shares, alone, chat_model, flags, layouts, tmp_path
):
    assert_alike(train(chat_model, tmp_path, *flags, *RANK, *more.split()), tmp_path, *alone)
    assert ("device_map" in (tmp_path / "run.json").read_text()) == (most_rows is None)
    assert most_rows in (None, max(len(layout.rows) for layout in layouts))
    assert shares in (None, any(layout.shares for layout in layouts))


@pytest.mark.parametrize(("more", "tokens"), [("", 128), ("--share_starts false", 96)])
def test_a_long_common_start_gets_a_larger_micro_batch(more, tokens, chat_model, flags, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "UNPLANNED_TOKENS", 96)  # of which the system prompt takes over half
    train(chat_model, tmp_path, *flags, *RANK, "--max_steps", 1, *more.split())
    assert f'"micro_batch_tokens": {tokens}' in (tmp_path / "run.json").read_text()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "more",
    [
        "--optim_args rank=4,layerwise=true --max_grad_norm 0",
        "--lora_rank 2 --optim sgd --learning_rate 1",
        "--task language-modeling --text_column answer --block_size 32 --optim_args rank=4",
    ],
)
def test_other_methods_and_tasks_are_packed_too(more, chat_model, flags, layouts, tmp_path):
    expected = train(chat_model, tmp_path / "alone", *flags, *more.split(), *ALONE)
    assert not layouts
    results = train(chat_model, tmp_path / "packed", *flags, *more.split(), "--micro_batch_tokens", 100)
    assert max(len(layout.rows) for layout in layouts) > 1
    assert results["eval_loss"] == pytest.approx(expected["eval_loss"], rel=1e-5)
    assert results["eval_loss"] != pytest.approx(results["before_loss"], rel=1e-4)


def test_a_stopped_run_resumes_to_the_same_weights(chat_model, flags, tmp_path, monkeypatch):
    flags = [*flags, *RANK, "--micro_batch_tokens", 100, "--max_steps", 6]
    train(chat_model, tmp_path / "uninterrupted", *flags)

    def interrupt(self, args, state, *others, **kwargs):
        if state.global_step == 2:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Meter, "on_optimizer_step", interrupt)
        with pytest.raises(SystemExit):
            main(arguments(chat_model, tmp_path / "run", *flags))
    assert (tmp_path / "run" / "checkpoint-3").exists()
    train(chat_model, tmp_path / "run", *flags)
    assert final_weights(tmp_path / "run") == final_weights(tmp_path / "uninterrupted")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--torch_compile true", "does not work with torch_compile"),
        ("--optim galore_adamw_layerwise", "updates the weights in every backward pass"),
        ("--neftune_noise_alpha 5", "does not work with NEFTune"),
        ("--task summarization", "does not pack rows"),
        ("--micro_batch_tokens 0", "must be at least 1, not 0"),
    ],
)
def test_what_cannot_be_packed_is_refused(more, message, chat_model, flags, tmp_path, refused):
    assert message in refused(arguments(chat_model, tmp_path, *flags, "--micro_batch_tokens", 64, *more.split()))


def test_packing_short_rows_does_not_turn_tiles_on(chat_model, tmp_path):
    rows = [{"question": f"Say {n}.", "answer": "red, please" * 30} for n in range(16)]
    flags = ["--train_file", toy_chat.write(tmp_path / "mine.jsonl", rows), "--do_eval", "false"]
    train(chat_model, tmp_path / "run", *flags)
    chosen = json.loads((tmp_path / "run" / "run.json").read_text())["chosen"]
    assert (chosen["micro_batch_tokens"], chosen["optim_args"]) == (2048, "relative_lr=0.0034,tiles=false")


def test_replies_come_from_one_batch_of_the_weights_that_training_streams(chat_model, flags, tmp_path, monkeypatch):
    seen, generate = [], generation._generate_batch

    def noting(model, task, prompts, *others):
        seen.append((len(prompts), isinstance(model.lm_head.weight, OffloadedWeight)))
        if len(prompts) > 3:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB.")
        return generate(model, task, prompts, *others)

    monkeypatch.setattr(generation, "_generate_batch", noting)
    train(chat_model, tmp_path, *flags, *RANK, *ALONE, "--memory", "250KiB", "--num_replies", 5, "--max_steps", 1)
    assert seen == [(5, True), (3, True), (2, True)] * 2
    assert len(json.loads((tmp_path / "replies.json").read_text())) == 5
