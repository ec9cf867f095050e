"""When a run saves and evaluates, and what is found out before it trains."""

import json
import re
import shutil
import types

import pytest
import torch
import transformers as hf
from safetensors.torch import save_file

from flora_hf.app.files.configs import find_config
from flora_hf.app.recipe import stages
from flora_hf.app.recipe.callbacks.meter import Meter
from flora_hf.app.recipe.choices.schedule import Schedule
from flora_hf.app.recipe.settings.reading import merge_settings
from flora_hf.app.recipe.trainer import RecipeTrainer
from flora_hf.app.tasks.task import Split
from tests.tiny import load_file
from tests.toy_chat import arguments, train, write_pairs


@pytest.fixture
def flags(tmp_path):
    return ["--train_file", write_pairs(tmp_path / "mine.jsonl"), "--total_batch_size", 2, "--do_predict", "false"]


@pytest.fixture
def model(chat_model, tmp_path):
    """A copy, which a test may damage."""
    return shutil.copytree(chat_model, tmp_path / "model")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("save_minutes", "expected"), [(0.1, [3, 6, 9, 10]), (3, [3, 9, 10])])
def test_a_checkpoint_comes_every_15_minutes_or_less_often_if_saving_is_slow(
    save_minutes, expected, chat_model, flags, tmp_path, monkeypatch
):
    """A step takes 5 minutes on this clock. After a save of 3 minutes, 27 must pass."""
    clock, saved_at, save_model = types.SimpleNamespace(minutes=0), [], RecipeTrainer.save_model

    def slow_save(self, output_dir=None, **kwargs):
        save_model(self, output_dir, **kwargs)
        saved_at.extend([self.state.global_step] * ("checkpoint" in self.saving.name))
        clock.minutes += save_minutes

    time = types.SimpleNamespace(monotonic=lambda: 60 * clock.minutes)
    for module in ("callbacks.saving", "trainer"):
        monkeypatch.setattr(f"flora_hf.app.recipe.{module}.time", time)
    monkeypatch.setattr(Meter, "on_optimizer_step", lambda *_, **__: setattr(clock, "minutes", clock.minutes + 5.01))
    monkeypatch.setattr(RecipeTrainer, "save_model", slow_save)
    train(chat_model, tmp_path / "run", *flags, "--max_steps", 10)
    assert saved_at == expected
    assert [path.name for path in (tmp_path / "run").glob("checkpoint-*")] == ["checkpoint-10"]


@pytest.mark.parametrize(
    ("rows", "held_out", "more", "expected", "checkpoints"),
    [
        (950, 50, "", {"eval_steps": 12, "save_steps": 10**9}, 1),  # five times in 60 steps
        (9500, 500, "--max_steps 20", {"eval_steps": 20, "save_steps": 10**9}, 1),  # only at the end
        (10**6, 500, "", {"eval_steps": 3125, "save_steps": 10**9}, 1),  # twenty times
        (950, 50, "--eval_steps 7 --save_steps 9 --save_total_limit 99", {}, 7),
        (950, 50, "--load_best_model_at_end true", {"eval_steps": 12, "save_steps": 12}, 2),
        (950, 50, "--load_best_model_at_end true --save_steps 30", {"eval_steps": 30}, 2),
        (950, 50, "--save_strategy no --eval_strategy epoch", {"save_steps": 10**9}, 0),
    ],
)
def test_how_often_a_run_evaluates_follows_from_its_length(rows, held_out, more, expected, checkpoints):
    recipe = merge_settings(find_config("chat"), ["--model_name_or_path", "any", *more.split()], "")
    training = recipe.training | {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 4}
    training["num_train_epochs"] = 1
    splits = {"train": Split(range(rows), {}), "validation": Split(range(held_out), {})}
    schedule = Schedule(recipe, training, splits, 1)
    assert (schedule.intervals(), schedule.most_checkpoints()) == (expected, checkpoints)


def test_a_run_that_starts_while_another_reads_its_data_is_refused(chat_model, flags, tmp_path, monkeypatch, refused):
    load_examples, said = stages.load_examples, []

    def start_another(*given):
        monkeypatch.setattr(stages, "load_examples", load_examples)
        said.append(refused(arguments(chat_model, tmp_path / "run", *flags)))
        return load_examples(*given)

    monkeypatch.setattr(stages, "load_examples", start_another)
    assert train(chat_model, tmp_path / "run", *flags, "--max_steps", 1)["train_steps"] == 1
    assert "Another run is writing" in said[0]


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        ({"temperature": 0.9, "top_p": 0.6, "repetition_penalty": 1.1}, {"repetition_penalty": 1.1}),
        ({"temperature": 0.9, "do_sample": True, "length_penalty": 2.0}, {"temperature": 0.9, "do_sample": True}),
    ],
)
def test_a_generation_config_that_cannot_be_saved_is_mended(values, kept, model, flags, tmp_path, capsys):
    (model / "generation_config.json").write_text(json.dumps(values | {"eos_token_id": 3}))
    train(model, tmp_path / "run", *flags, "--max_steps", 1)
    saved = hf.GenerationConfig.from_pretrained(tmp_path / "run").to_diff_dict()
    assert {name: saved[name] for name in values if name in saved} == kept
    assert f"{min(values.keys() - kept.keys())}=" in capsys.readouterr().err.partition("config leaves out")[2]


def test_anything_else_that_cannot_be_saved_stops_the_run_before_its_first_step(
    chat_model, flags, tmp_path, monkeypatch, refused
):
    monkeypatch.setattr(hf.LlamaConfig, "_get_generation_parameters", lambda self: {"num_beams": 2})
    monkeypatch.setattr(Meter, "on_step_begin", lambda *_, **__: pytest.fail("It trained."))
    assert "could not be saved, so the run does not start" in refused(arguments(chat_model, tmp_path / "run", *flags))


def test_a_disk_that_is_too_small_is_found_before_training_and_the_advice_works(
    chat_model, flags, tmp_path, monkeypatch, refused
):
    size = sum(weight.nbytes for weight in load_file(chat_model / "model.safetensors").values())
    monkeypatch.setattr("shutil.disk_usage", lambda path: types.SimpleNamespace(free=1.5 * size))
    message = refused(arguments(chat_model, tmp_path / "new" / "run", *flags))
    assert "for checkpoints), but the disk has" in message
    assert "--save_strategy no" in message
    assert not (tmp_path / "new").exists()
    train(chat_model, tmp_path / "run", *flags, "--max_steps", 1, "--save_strategy", "no")
    train(chat_model, tmp_path / "run", *flags, "--max_steps", 1, "--overwrite_output_dir")  # that frees a model


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("value", "more", "message"),
    [
        (torch.nan, "--max_steps 3", "All 3 updates were skipped.*model.norm.weight is not finite"),
        (6e4, "--max_steps 99 --dtype float16 --do_eval false", "All 32 updates were skipped.*overflows in float16"),
    ],
)
def test_a_run_whose_updates_are_all_skipped_fails_and_names_the_cause(
    value, more, message, model, flags, tmp_path, refused
):
    weights = load_file(model / "model.safetensors")
    weights["model.norm.weight"].fill_(value)
    save_file(weights, model / "model.safetensors", {"format": "pt"})
    assert re.search(message, refused(arguments(model, tmp_path / "run", *flags, *more.split())))
    assert not list((tmp_path / "run").rglob("*.safetensors"))
