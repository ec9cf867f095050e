"""Dividing the rows of an optimizer step into micro-batches. `search.py` picks among the splits by their memory."""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple, cast

import numpy as np

from flora_hf.packing.division import Division

# Where there is no memory to plan for, a micro-batch stays within both, unless one row is longer. Packed rows only
# keep to the tokens.
UNPLANNED_ROWS, UNPLANNED_TOKENS = 4, 2048
# Each micro-batch computes its rows' common start again, so a long start makes it larger, by up to a factor of two.
TOKENS_PER_START_TOKEN = 3
SAMPLED_ROWS = 2048  # are packed to find how many micro-batches a batch takes
NEARLY_ONE = 1.05  # micro-batches in a batch, at which more tokens would gain nothing


class Packing(NamedTuple):
    tokens: int  # the most in a micro-batch
    micro_batches: float  # that a batch takes on average, if its rows share no start


class BatchSplit(NamedTuple):
    batch_size: int  # the Trainer's per_device_train_batch_size
    accumulation: int  # its gradient_accumulation_steps
    packing: Packing | None = None  # without it, each batch is one micro-batch

    def tokens(self, longest_row: int) -> int:
        """The most tokens in a micro-batch."""
        return max(self.packing.tokens, longest_row) if self.packing else self.batch_size * longest_row


def possible_splits(rows: int, micro_batch: int | None = None, accumulation: int | None = None) -> list[BatchSplit]:
    """The ways to take `rows` on one device that keep what the user has set, largest micro-batch first."""
    if micro_batch:
        return [BatchSplit(micro_batch, accumulation or max(1, round(rows / micro_batch)))]
    if accumulation:
        return [BatchSplit(max(1, round(rows / accumulation)), accumulation)]
    return [BatchSplit(rows // count, count) for count in range(1, rows + 1) if rows % count == 0]


def packed_split(split: BatchSplit, lengths: Sequence[int], tokens: int) -> BatchSplit:
    """Pack each batch of `split` into micro-batches of `tokens`. `lengths` are those of the data's rows."""
    shape = -(-SAMPLED_ROWS // split.batch_size), split.batch_size
    batches = np.random.default_rng(0).choice(lengths, shape).tolist()
    micro_batches = np.mean([len(Division(batch).groups(tokens)) for batch in batches])
    return split._replace(packing=Packing(tokens, round(float(micro_batches), 2)))


def packed_splits(split: BatchSplit, lengths: Sequence[int], longest_row: int) -> list[BatchSplit]:
    """The useful sizes of a packed micro-batch, largest first. The smallest holds just the longest row."""
    splits = [packed_split(split, lengths, longest_row)]
    for tokens in (factor << power for power in count() for factor in (2, 3)):  # ..., 2048, 3072, 4096, 6144, ...
        if cast(Packing, splits[0].packing).micro_batches <= NEARLY_ONE:
            break
        if tokens > longest_row:
            splits.insert(0, packed_split(split, lengths, tokens))
    return splits


def unplanned_split(splits: list[BatchSplit], longest_row: int, common_start: int) -> BatchSplit:
    """The choice where no search runs: on a CPU without `--memory`, or for a model that the planner cannot trace."""
    most = np.clip(TOKENS_PER_START_TOKEN * common_start, UNPLANNED_TOKENS, 2 * UNPLANNED_TOKENS)
    fitting = (split for split in splits if split.tokens(longest_row) <= most)
    return next((split for split in fitting if split.packing or split.batch_size <= UNPLANNED_ROWS), splits[-1])
