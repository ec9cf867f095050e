"""The learning rate, the batch and the epochs that a run chooses when it is given none."""

import json
import shutil
from types import SimpleNamespace

import pytest

from flora_hf.app.cli.main import main
from flora_hf.app.files.configs import find_config
from flora_hf.app.recipe.choices.learning_rate import with_lower_rate
from flora_hf.app.recipe.choices.length import choose_length
from flora_hf.app.recipe.settings.reading import merge_settings
from flora_hf.app.tasks.task import Split
from tests import toy_chat, toy_recipe


@pytest.mark.parametrize(
    ("config", "rows", "flags", "processes", "batch", "epochs"),
    [
        ("chat", 76, "", 1, 4, 4),
        ("chat", 5, "", 1, 4, 10),
        ("chat", 300, "", 1, 4, 1),
        ("chat", 600, "", 1, 8, 1),
        ("chat", 1024, "", 1, 16, 1),
        ("text", 10**6, "", 1, 16, 1),
        ("chat", 76, "", 8, 8, 7),
        ("chat", 76, "--num_train_epochs 8", 1, 8, None),
        ("chat", 400, "--total_batch_size 32", 1, None, 5),
        ("chat", 400, "--per_device_train_batch_size 2", 1, 16, 3),
        ("chat", 76, "--max_steps 5", 1, 16, 1),
        ("preference", 76, "", 1, 4, None),
        ("summarization", 200, "", 1, 8, 3),
        ("summarization", 10**6, "", 1, 16, 3),
    ],
)
def test_a_small_file_gets_a_smaller_batch_and_then_more_epochs(config, rows, flags, processes, batch, epochs):
    recipe = merge_settings(find_config(config), ["--model_name_or_path", "any", *flags.split()], "here")
    chosen = choose_length(recipe, SimpleNamespace(splits={"train": Split(range(rows), {})}), None, processes)
    assert (chosen.get("total_batch_size"), chosen.get("num_train_epochs")) == (batch, epochs)


@pytest.mark.parametrize(
    ("optim", "optim_args", "flag"),
    [
        ("flora", "rank=8,relative_lr=0.0015", "--optim_args rank=8,relative_lr=0.0003"),
        ("flora", "rank=8", "--learning_rate 2e-05"),
        ("galore_adamw", "scale=2", "--learning_rate 2e-05"),
    ],
)
def test_the_advice_lowers_the_kind_of_rate_that_the_run_had(optim, optim_args, flag):
    assert with_lower_rate(SimpleNamespace(optim=optim, optim_args=optim_args, learning_rate=1e-4), 5) == flag


def command(model, folder, *flags):
    quick = "--use_cpu true --disable_tqdm true --do_predict false --logging_steps 1 --save_total_limit 9"
    inputs = "--model_name_or_path", model, "--train_file", model.parent / "mine.jsonl"
    return toy_recipe.arguments("chat", folder, *inputs, *quick.split(), *toy_chat.KEEP_WORSE, *flags)


def rates_of(folder):
    history = json.loads((folder / "trainer_state.json").read_text())["log_history"]
    return [entry["learning_rate"] for entry in history if "learning_rate" in entry]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Beside it are eight rows, of which one is held out, and a finished run that was given no settings."""
    model = toy_chat.save_model(tmp_path_factory.mktemp("choices") / "model", num_hidden_layers=1)
    toy_chat.write_pairs(model.parent / "mine.jsonl", 8)
    main(command(model, model.parent / "run"))
    return model


@pytest.fixture
def interrupted(model, tmp_path):
    (folder := tmp_path / "run").mkdir()
    shutil.copy(model.parent / "run" / "run.json", folder)
    shutil.copytree(model.parent / "run" / "checkpoint-10", folder / "checkpoint-10")
    return folder


def test_a_run_without_settings_chooses_them_and_keeps_its_best_weights(model):
    results = toy_recipe.results(folder := model.parent / "run")
    assert (results["train_steps"], results["eval_loss"]) == (20, results["lowest_eval_loss"])
    assert "best_step" in results
    assert rates_of(folder) == pytest.approx([3.4e-3 * (1 - step / 20) for step in range(20)])


def test_it_resumes_to_the_same_weights(model, interrupted):
    main(command(model, interrupted))
    assert toy_recipe.final_weights(interrupted) == toy_recipe.final_weights(model.parent / "run")


@pytest.mark.parametrize(
    ("flags", "rate", "steps"), [("--num_train_epochs 14", 3.4e-3, 28), ("--optim_args relative_lr=1e-3", 1e-3, 20)]
)
def test_it_resumes_with_one_change_and_keeps_its_other_choices(flags, rate, steps, model, interrupted):
    main(command(model, interrupted, "--resume_from_checkpoint", "true", *flags.split()))
    assert rates_of(interrupted)[10:] == pytest.approx([rate * (1 - step / steps) for step in range(10, steps)])


def test_a_plain_rate_is_never_taken_for_a_relative_one(model, interrupted, tmp_path, refused):
    for plain in ("--base_learning_rate", 1e-4), ("--learning_rate", 1e-4):
        assert "relative_lr=0.0034" in refused(command(model, interrupted, "--resume_from_checkpoint", "true", *plain))
    assert "Drop one" in refused(command(model, tmp_path / "new", "--optim_args", "relative_lr=1e-3", *plain))


def test_asking_for_the_choice_in_optim_args_records_it(model, tmp_path):
    main(command(model, tmp_path, "--max_steps", 1, "--optim_args", "relative_lr=auto"))
    assert json.loads((tmp_path / "run.json").read_text())["chosen"]["optim_args"] == "relative_lr=0.0034"
