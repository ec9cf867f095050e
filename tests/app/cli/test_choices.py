"""The learning rate, the batch and the epochs that a run chooses when it is given none."""

import json
from types import SimpleNamespace

import pytest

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
