"""`flora-hf train --memory`."""

import json
import re
import signal

import pytest
import torch
from safetensors.torch import load_file

from flora_hf.app.cli.main import main
from flora_hf.app.plan import capacity
from flora_hf.app.plan.search import Search
from flora_hf.app.plan.trace import Prediction
from flora_hf.app.recipe.callbacks.meter import Meter
from flora_hf.compat.transformers import checkpointing_kwargs
from flora_hf.config import OptimArgs
from tests import toy_chat
from tests.toy_chat import arguments, train, used_arguments, write

MIB = 2**20
SMALL = ["--optim_args", "rank=8,embeddings=true,weight_bits=16"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Its weights take 10.7 MiB."""
    shape = {"hidden_size": 128, "intermediate_size": 1152, "num_hidden_layers": 6}
    return toy_chat.save_model(tmp_path_factory.mktemp("model"), **shape)


@pytest.fixture
def flags(tmp_path):
    file = write(
        tmp_path / "mine.jsonl",
        [{"text": "A", "prompt": f"A{n}", "response": "B" * 9, "label": n % 2} for n in range(9)],
    )
    pinned = ["--activation_checkpointing", "false", "--per_device_train_batch_size", 2]  # each choice takes seconds
    return ["--train_file", file, "--total_batch_size", 4, *pinned]


def chosen_in(output):
    return json.loads((output / "run.json").read_text())["chosen"]


@pytest.mark.slow
def test_a_run_stays_within_the_gpus_memory_and_keeps_its_batch_and_the_users_flags(
    model, flags, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("flora_hf.app.recipe.choices.fitting._is_on_gpu", lambda: True)
    monkeypatch.setattr(capacity, "free_memory", lambda: 18 * MIB)
    flags += ["--optim_args", "seed=1,embeddings=true", "--do_eval", "false"]
    results = train(model, tmp_path / "run", *flags, "--trace_memory", "true")
    assert results["peak_tensor_mib"] < 18
    used = used_arguments(tmp_path / "run")
    assert used.per_device_train_batch_size * used.gradient_accumulation_steps == 4
    assert checkpointing_kwargs(used) is None
    assert used.optim_args.startswith("rank=")
    assert "seed=1" in used.optim_args
    assert "To fit in 18 MiB" in (said := capsys.readouterr().err)
    assert used.optim_args in said


@pytest.mark.slow
def test_offloaded_weights_train_as_those_in_memory_and_a_resumed_run_does_not_plan_again(
    model, flags, tmp_path, capsys, monkeypatch
):
    flags += SMALL
    command = arguments(model, output := tmp_path / "run", *flags, "--memory", "9MiB", "--learning_rate", 1e-3)
    with monkeypatch.context() as patch:
        patch.setattr(Meter, "on_pre_optimizer_step", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
        with pytest.raises(SystemExit):
            main(command)
    assert "go to the disk" in capsys.readouterr().err
    chosen = chosen_in(output)
    monkeypatch.delattr(Search, "best")
    main(command)
    assert "disk" in chosen.pop("device_map").values()
    assert not list(output.glob(".offloaded*"))

    train(model, tmp_path / "plain", *flags, "--learning_rate", 1e-3, *(f"--{k}={v}" for k, v in chosen.items()))
    offloaded = {name: weight for file in output.glob("model*.safetensors") for name, weight in load_file(file).items()}
    torch.testing.assert_close(offloaded, load_file(tmp_path / "plain" / "model.safetensors"), rtol=0, atol=1e-5)
    assert (output / "replies.json").read_text() == (tmp_path / "plain" / "replies.json").read_text()


@pytest.mark.slow
def test_a_new_head_stays_on_the_device_while_the_rest_is_offloaded(model, flags, tmp_path):
    flags += [*SMALL, "--memory", "9MiB", "--num_train_epochs", 1]
    results = train(model, tmp_path / "run", *flags, config="text-classification")
    assert "disk" in chosen_in(tmp_path / "run")["device_map"].values()
    assert results["eval_loss"] != results["before_loss"]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--memory lots", "Bad --memory"),
        ("--memory 1MiB --optim_args rank=8,embeddings=true", "Nothing fits in 1.0 MiB"),
        ("--memory 1GiB --optim sgd", "--memory cannot be kept to"),
    ],
)
def test_a_memory_that_cannot_be_kept_to_is_refused(more, message, model, flags, tmp_path, refused):
    assert message in refused(arguments(model, tmp_path / "run", *flags, *more.split()))
    assert not (tmp_path / "run").exists()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("memory", ["16MiB", "9MiB"])
def test_plan_prints_what_train_chooses_and_keeps_chats_batch_size(memory, model, tmp_path, capsys, monkeypatch):
    def predict(model, method, workload):
        gradients = 64 * MIB if method.optim != "flora" else MIB * method.options.config.rank // 32
        activations = workload.tokens * MIB // workload.seq_len // (8 if workload.checkpointing else 2)
        return Prediction(sum(weight.nbytes for weight in model.parameters()), gradients, 0, activations, 0, 0, False)

    monkeypatch.setattr("flora_hf.app.plan.search.predict", predict)
    flags = ["--train_file", toy_chat.write_pairs(tmp_path / "mine.jsonl", 4), "--do_eval", "false"]
    train(model, tmp_path / "run", *flags, "--memory", memory, "--host_memory", "8GiB")
    longest = re.search(r"for rows of (\d+) tokens", capsys.readouterr().err)[1]
    main(["plan", str(model), "--memory", memory, "--host-memory", "8GiB", "--seq-len", longest, "--json"])
    used, best = used_arguments(tmp_path / "run"), json.loads(capsys.readouterr().out)["train"]
    assert used.per_device_train_batch_size == 16 <= best["batch_size"] * best["accumulation"]
    assert best["method"] == f"flora:{OptimArgs.parse(used.optim_args).without('relative_lr')}"
    assert best["micro_batch_tokens"] == chosen_in(tmp_path / "run")["micro_batch_tokens"]
    assert best["checkpointing"] == (checkpointing_kwargs(used) is not None)
    assert best.get("offloading", {}).get("device_map") == chosen_in(tmp_path / "run").get("device_map")
    assert ("offloading" in best) == (memory == "9MiB")
