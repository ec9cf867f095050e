"""The ways in which a run may divide the rows of an update into micro-batches, given what the user has set."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from accelerate import PartialState

from flora_hf.app.plan import batches
from flora_hf.app.plan.batches import BatchSplit
from flora_hf.app.plan.setting import ACCUMULATION, MICRO_BATCH
from flora_hf.app.recipe.inputs.examples import Examples
from flora_hf.app.recipe.settings.reading import Recipe
from flora_hf.packing.division import shareable_starts
from flora_hf.packing.micro_batches import rows_of
from flora_hf.trainer.packing import conflict_with_packing

COMPARED_ROWS = 16


def splits_of(recipe: Recipe, examples: Examples) -> list[BatchSplit]:
    """The largest micro-batch comes first. Rows are packed where they can be, unless the user has set a batch size."""
    total, args, given, state = recipe.run.total_batch_size, recipe.args, recipe.training, PartialState()
    configured = args.per_device_train_batch_size * args.gradient_accumulation_steps
    rows = math.ceil(total / state.num_processes) if total else configured
    splits = batches.possible_splits(rows, given.get(MICRO_BATCH), given.get(ACCUMULATION))
    if tokens := recipe.run.micro_batch_tokens:
        return [batches.packed_split(splits[0], examples.lengths, tokens)]
    can_pack = examples.task.predicts_tokens and not conflict_with_packing(
        recipe.args_on(state), state.distributed_type
    )
    if can_pack and total and not given.keys() & {MICRO_BATCH, ACCUMULATION}:
        return batches.packed_splits(splits[0], examples.lengths, examples.longest[0])
    return splits


def tokens_of(recipe: Recipe, examples: Examples, chosen: Mapping[str, Any]) -> int:
    """The most tokens in a micro-batch of a run that has made these choices."""
    args, longest = recipe.args_with(chosen), examples.longest_row
    return (
        max(args.micro_batch_tokens, longest) if args.micro_batch_tokens else args.per_device_train_batch_size * longest
    )


def common_start(examples: Examples) -> int:
    """The tokens that two training rows can usually share, if they are packed. It is 0 for a stream."""
    train = examples.splits.get("train")
    if train is None or train.lengths is None:
        return 0
    places = np.unique(np.linspace(0, len(train.rows) - 1, COMPARED_ROWS, dtype=int)).tolist()
    return int(np.median(shareable_starts(rows_of(examples.training_inputs(places)))))
