"""Dividing the rows of an optimizer step into micro-batches. `search.py` picks among the splits by their memory."""

from collections.abc import Sequence
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from flora_hf.packing.division import Division

# Where there is no memory to plan for, a micro-batch stays within both, unless one row is longer. Packed rows only
# keep to the tokens.
UNPLANNED_ROWS, UNPLANNED_TOKENS = 4, 2048
FEWEST_TOKENS = 256  # that the planner chooses for a packed micro-batch
SAMPLED_ROWS = 2048  # from which it finds how many micro-batches a batch takes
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
    most = split.batch_size * longest_row
    sizes = (FEWEST_TOKENS * 2**power * halves // 2 for power in count() for halves in (2, 3))
    splits: list[BatchSplit] = []
    fewest = np.inf
    for tokens in [longest_row, *(size for size in takewhile(most.__gt__, sizes) if size > longest_row), most]:
        packed = packed_split(split, lengths, tokens)
        if packed.packing and packed.packing.micro_batches < fewest:
            splits, fewest = [packed, *splits], packed.packing.micro_batches
        if fewest <= NEARLY_ONE:
            break
    return splits


def unplanned_split(splits: list[BatchSplit], longest_row: int) -> BatchSplit:
    """The choice where no search runs: on a CPU without `--memory`, or for a model that the planner cannot trace."""
    fitting = (split for split in splits if split.tokens(longest_row) <= UNPLANNED_TOKENS)
    return next((split for split in fitting if split.packing or split.batch_size <= UNPLANNED_ROWS), splits[-1])
