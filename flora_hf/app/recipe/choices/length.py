"""The rows in a step and the epochs of a run, where they are `auto`. A small file needs more steps to be learned."""

import math
from collections.abc import Sized
from typing import Any

from flora_hf.app.plan.setting import ACCUMULATION, MICRO_BATCH
from flora_hf.app.recipe.folder.record import RunRecord
from flora_hf.app.recipe.inputs.examples import Examples
from flora_hf.app.recipe.settings.options import AUTO, usual_values
from flora_hf.app.recipe.settings.reading import Recipe

BATCH, EPOCHS = "total_batch_size", "num_train_epochs"
ENOUGH_STEPS, SMALLEST_BATCH, MOST_EPOCHS = 64, 4, 10


def choose_length(recipe: Recipe, examples: Examples, earlier: RunRecord | None, processes: int) -> dict[str, Any]:
    """A smaller batch comes before more epochs, since it takes no more work and repeats no row."""
    settings, usual = recipe.settings, usual_values(recipe.run.task)
    left_open = [name for name in (BATCH, EPOCHS) if settings.get(name) == AUTO]
    values = vars(recipe.args_with({name: usual[name] for name in left_open}))
    rows = examples.splits["train"].rows if "train" in examples.splits else None
    if earlier:
        values |= earlier.chosen
    elif isinstance(rows, Sized) and recipe.args.max_steps < 1:
        if BATCH in left_open and not settings.keys() & {MICRO_BATCH, ACCUMULATION}:
            values[BATCH] = _batch_size(values[BATCH], len(rows) * values[EPOCHS], processes)
        if EPOCHS in left_open and values[BATCH]:
            needed = math.ceil(ENOUGH_STEPS / math.ceil(len(rows) / values[BATCH]))
            values[EPOCHS] = max(values[EPOCHS], min(needed, MOST_EPOCHS))
    return {name: values[name] for name in left_open}


def _batch_size(size: int, rows_seen: float, processes: int) -> int:
    while rows_seen < ENOUGH_STEPS * size and size > SMALLEST_BATCH and size // 2 % processes == 0:
        size //= 2
    return size
