"""`flora-hf train` with weights in 8 bits, and the commands that read what it saved."""

import io
import json

import pytest
import torch
import transformers as hf

from flora_hf.app.cli.main import main
from flora_hf.placement.held import format
from tests import launch, tiny, toy_chat, toy_images, toy_pairs
from tests.app.cli import killer

pytestmark = pytest.mark.slow

IN_8_BITS = "--optim_args", "rank=5,embeddings=true,weight_bits=8"
QUIET = "--do_predict", "false", "--dtype", "bfloat16"


def flags(folder, *more):
    return "--train_file", toy_chat.write_pairs(folder / "rows.jsonl"), *QUIET, "--learning_rate", 1e-2, *more


def test_matrices_stay_in_their_files_until_they_are_packed_and_a_checkpoint_can_chat(tmp_path, monkeypatch, capsys):
    base = toy_chat.save_model(tmp_path / "base", name="mixtral", dtype=torch.bfloat16, tie_word_embeddings=True)
    load, in_memory = hf.AutoModelForCausalLM.from_pretrained, []

    def watched(*args, **kwargs):
        model, report = load(*args, **kwargs)
        in_memory.append([weight for weight in model.parameters() if weight.ndim > 1 and not weight.is_meta])
        return model, report

    monkeypatch.setattr(hf.AutoModelForCausalLM, "from_pretrained", watched)
    results = toy_chat.train(base, run := tmp_path / "run", *flags(tmp_path, *IN_8_BITS, "--max_steps", 4))
    assert in_memory == [[]]
    assert results["eval_loss"] < results["before_loss"] - 0.05
    saved, original = (tiny.load_file(folder / "model.safetensors") for folder in (run, base))
    assert {name: (one.shape, one.dtype) for name, one in saved.items()} == {
        name: (one.shape, one.dtype) for name, one in original.items()
    }
    assert not any(torch.equal(saved[name], original[name]) for name in saved)
    replies = []
    for folder in (run, run / "checkpoint-4"):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"Say red, 3.\n")))
        capsys.readouterr()
        main(["chat", str(folder), "--use_cpu", "--max_new_tokens", "4"])
        replies.append(capsys.readouterr().out)
    assert replies[0] == replies[1] != ""


def test_a_run_that_is_killed_within_holds_resumes_to_the_same_bytes(chat_model, tmp_path):
    each_step = "--max_steps", 12, "--save_strategy", "steps", "--save_steps", 1, "--do_eval", "false"
    options = flags(tmp_path, "--optim_args", "rank=5,weight_bits=8,hold_steps=5", "--total_batch_size", 2, *each_step)
    toy_chat.train(chat_model, tmp_path / "whole", *options)
    command = toy_chat.arguments(chat_model, tmp_path / "killed", *options)
    assert launch.status_of(killer.kill_and_resume, 3, tmp_path / "killed", command, False) == 0
    for file in ("model.safetensors", "checkpoint-12/held-00001.safetensors"):
        assert (tmp_path / "killed" / file).read_bytes() == (tmp_path / "whole" / file).read_bytes()


def test_preferences_are_learned(chat_model, tmp_path):
    results = toy_pairs.train(chat_model, tmp_path / "run", *toy_pairs.flags(tmp_path), *IN_8_BITS, "--max_steps", 4)
    assert results["before_loss"] == pytest.approx(0.6931, abs=1e-3)
    assert results["eval_loss"] < 0.6


def test_a_planned_run_offloads_weights_in_8_bits_and_a_table_by_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(format, "SMALLEST_TABLE", 1000)
    shape = {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 8, "head_dim": 64}
    small = "--memory", "1800KiB", "--max_steps", 2, "--total_batch_size", 1, "--learning_rate", 1e-3
    options = flags(tmp_path, *small, "--dtype", "float32", "--optim_args", "rank=8,weight_bits=8")
    results = toy_chat.train(toy_chat.save_model(tmp_path / "base", **shape), tmp_path / "run", *options)
    places = json.loads((tmp_path / "run" / "run.json").read_text())["chosen"]["device_map"]
    assert (places["model.embed_tokens"], places["model.layers.7"]) == ("disk", "disk")
    assert results["eval_loss"] < results["before_loss"]
    assert not list((tmp_path / "run").glob(".offloaded*"))


def test_the_planner_takes_8_bits_before_offloading_and_a_flag_overrules_it(tmp_path, capfd):
    shape = {"hidden_size": 256, "intermediate_size": 512, "num_hidden_layers": 4, "head_dim": 128}
    base, chosen = toy_chat.save_model(tmp_path / "base", **shape), []
    small = "--memory", "8MiB", "--max_steps", 1, "--total_batch_size", 1, "--do_eval", "false", "--dtype", "float32"
    for name, options in (("open", "rank=8"), ("overruled", "rank=8,weight_bits=16")):
        toy_chat.train(base, tmp_path / name, *flags(tmp_path, *small, "--optim_args", options))
        chosen.append(json.loads((tmp_path / name / "run.json").read_text())["chosen"])
    assert [("weight_bits=8" in one["optim_args"], "device_map" in one) for one in chosen] == [(1, 0), (0, 1)]
    assert capfd.readouterr().err.count("weight_bits=16 overrules that") == 1


def test_a_run_that_got_worse_saves_the_starting_weights_as_they_came(chat_model, tmp_path):
    worse = "--learning_rate", 3, "--max_steps", 2, "--keep_worse_weights", "false", "--dtype", "float32"
    assert toy_chat.train(chat_model, tmp_path / "run", *flags(tmp_path, *IN_8_BITS, *worse))["best_step"] == 0
    saved, original = (tiny.load_file(folder / "model.safetensors") for folder in (tmp_path / "run", chat_model))
    torch.testing.assert_close(saved, original, rtol=0, atol=0)


@pytest.mark.parametrize("family", ["gemma4"])
def test_rows_with_images_train_beside_a_frozen_tower_that_is_saved_as_it_came(family, seeing, tmp_path):
    rows = toy_images.write_rows(tmp_path)
    options = "--train_file", rows, "--validation_file", rows, "--allow_overlap", "true", "--learning_rate", 3e-3
    results = toy_chat.train(
        seeing(family), tmp_path / "run", *options, *IN_8_BITS, "--do_predict", "false", "--max_steps", 2
    )
    loaded = [toy_images.load(folder) for folder in (seeing(family), tmp_path / "run")]
    assert results["eval_loss"] < results["before_loss"]
    assert results["eval_loss"] == pytest.approx(toy_images.mean_loss(*loaded[1], tmp_path).item(), abs=1e-3)
    before, after = (model.get_encoder("image").state_dict() for model, _ in loaded)
    matrix = next(name for name in before if before[name].ndim == 2)
    assert torch.equal(before[matrix], after[matrix])
