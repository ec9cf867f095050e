"""Dividing the rows of an optimizer step into micro-batches. `search.py` picks among the splits by their memory."""

from typing import NamedTuple

# Where there is no memory to plan for, a micro-batch stays within both, unless one row is longer.
UNPLANNED_ROWS, UNPLANNED_TOKENS = 4, 2048


class BatchSplit(NamedTuple):
    micro_batch: int  # the Trainer's per_device_train_batch_size
    accumulation: int  # its gradient_accumulation_steps


def possible_splits(rows: int, micro_batch: int | None = None, accumulation: int | None = None) -> list[BatchSplit]:
    """The ways to take `rows` on one device that keep what the user has set, largest micro-batch first."""
    if micro_batch:
        return [BatchSplit(micro_batch, accumulation or max(1, round(rows / micro_batch)))]
    if accumulation:
        return [BatchSplit(max(1, round(rows / accumulation)), accumulation)]
    return [BatchSplit(rows // count, count) for count in range(1, rows + 1) if rows % count == 0]


def unplanned_split(splits: list[BatchSplit], longest_row: int) -> BatchSplit:
    """The choice where no search runs: on a CPU without `--memory`, or for a model that the planner cannot trace."""
    most = min(UNPLANNED_ROWS, UNPLANNED_TOKENS // longest_row)
    return next((split for split in splits if split.micro_batch <= most), splits[-1])
