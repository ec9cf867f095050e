"""A run that is out of memory goes on in less, and learns what an undisturbed one does."""

import json
import weakref

import pytest
import torch

from flora_hf.app.recipe import attempts
from flora_hf.app.recipe.callbacks.meter import Meter
from flora_hf.app.recipe.choices import micro_batches
from tests import toy_chat
from tests.app.models.checkpoints import weights_in
from tests.toy_chat import train, used_arguments, write_pairs

FLAGS = ["--max_steps", 4, "--total_batch_size", 4, "--learning_rate", 1e-3, "--optim_args", "rank=4"]
QUIET = ["--do_predict", "false", "--do_eval", "false"]


@pytest.fixture(scope="module")
def undisturbed(chat_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    flags = ["--train_file", write_pairs(folder / "mine.jsonl", 40), *FLAGS, *QUIET]
    train(chat_model, folder / "run", *flags)
    return flags, weights_in(folder / "run")


def fail_at(monkeypatch, event, updates):
    """Run out of memory at `event` of each of `updates`, in turn. Return the number of models alive at each loading."""
    waiting, original, load, models, alive = list(updates), getattr(Meter, event), attempts.load_model, [], []

    def failing(self, args, state, *others, **kwargs):
        if waiting[:1] == [state.global_step + 1]:
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {waiting.pop(0)} GiB.")
        return original(self, args, state, *others, **kwargs)

    def load_model(*args):
        alive.append(sum(model() is not None for model in models))
        loaded = load(*args)
        models.append(weakref.ref(loaded[0]))
        return loaded

    monkeypatch.setattr(Meter, event, failing)
    monkeypatch.setattr(attempts, "load_model", load_model)
    return alive


@pytest.mark.parametrize(
    ("event", "updates", "start", "tokens"),
    [
        ("on_step_begin", [1], "its start", 64),
        ("on_step_begin", [2, 3], "checkpoint-2", 48),
        ("on_optimizer_step", [3], "its start", 64),  # the weights are half updated, so they are not saved
    ],
)
def test_it_goes_on_with_a_smaller_micro_batch(
    event, updates, start, tokens, undisturbed, chat_model, tmp_path, monkeypatch, capsys
):
    flags, expected = undisturbed
    alive = fail_at(monkeypatch, event, updates)
    assert train(chat_model, tmp_path, *flags, "--overwrite_output_dir", "true")["train_steps"] == 4
    assert f"{start} with --micro_batch_tokens {tokens}. " in capsys.readouterr().err
    assert json.loads((tmp_path / "run.json").read_text())["chosen"]["micro_batch_tokens"] == tokens
    assert alive == [0] * (1 + len(updates))
    torch.testing.assert_close(weights_in(tmp_path), expected, rtol=0, atol=2e-5)


def test_padded_rows_go_on_in_a_smaller_micro_batch_too(undisturbed, chat_model, tmp_path, monkeypatch, capsys):
    flags = [*undisturbed[0], "--train_sampling_strategy", "random"]
    train(chat_model, tmp_path / "packed", *flags)
    monkeypatch.setattr(micro_batches, "conflict_with_packing", lambda *_: "anything")
    fail_at(monkeypatch, "on_step_begin", [2])
    train(chat_model, tmp_path / "padded", *flags)
    assert "checkpoint-1 with --per_device_train_batch_size 2 " in capsys.readouterr().err
    assert used_arguments(tmp_path / "padded").per_device_train_batch_size == 2
    torch.testing.assert_close(weights_in(tmp_path / "padded"), weights_in(tmp_path / "packed"), rtol=0, atol=2e-5)


@pytest.mark.slow
def test_with_a_micro_batch_that_the_user_set_it_offloads_more(tmp_path, monkeypatch, capsys):
    model = toy_chat.save_model(tmp_path / "model", hidden_size=64, intermediate_size=1024, num_hidden_layers=12)
    flags = ["--train_file", write_pairs(tmp_path / "mine.jsonl", 8), *FLAGS, *QUIET, "--max_steps", 2]
    flags += ["--per_device_train_batch_size", 1, "--total_batch_size", 2, "--activation_checkpointing", "true"]
    train(model, tmp_path / "undisturbed", *flags)
    alive = fail_at(monkeypatch, "on_substep_end", [2])
    train(model, tmp_path / "run", *flags, "--memory", "1GiB")
    assert "checkpoint-1 with more of the weights offloaded" in capsys.readouterr().err
    chosen = json.loads((tmp_path / "run" / "run.json").read_text())["chosen"]
    assert ("disk" in chosen["device_map"].values(), chosen["optim_args"], alive) == (True, "rank=4", [0, 0])
    torch.testing.assert_close(weights_in(tmp_path / "run"), weights_in(tmp_path / "undisturbed"), rtol=0, atol=1e-5)
