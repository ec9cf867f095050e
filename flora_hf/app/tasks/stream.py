"""Streaming training rows from the hub."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch

from flora_hf.app.tasks.examples import Example, Reader, Tally
from flora_hf.app.tasks.hub import has_images, hub_records, with_stored_images
from flora_hf.messages import logger

SHUFFLED_ROWS, SHUFFLED_WITH_IMAGES = 10_000, 256  # are held in memory


class Stream(torch.utils.data.IterableDataset[dict[str, Any]]):
    """Repeats the data set forever, so a resumed run finds its position from the number of examples alone.

    It leaves out the examples whose key, or one of whose starts, is in `left_out`.
    """

    def __init__(self, reader: Reader, rows: Any, source: str, seed: int, left_out: set[int]) -> None:
        limit = reader.options.max_train_samples
        self.reader, self.source, self._left_out = reader, source, left_out
        size = SHUFFLED_WITH_IMAGES if getattr(reader, "images", None) and has_images(rows) else SHUFFLED_ROWS
        self.rows = with_stored_images(rows.take(limit) if limit else rows).shuffle(seed=seed, buffer_size=size)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for example in self.examples():
            images = {"images": example.images} if example.images else {}
            yield {"input_ids": example.input_ids, "labels": example.labels, **images}

    def examples(self, epochs: int | None = None) -> Iterator[Example]:
        tally, logged, has_rows = Tally(), set[str](), False
        for epoch in itertools.islice(itertools.count(), epochs):
            self.rows.set_epoch(epoch)
            rows = map(self.reader.row_of, hub_records(self.rows, f"{self.source}, as shuffled"))
            for example in self.reader.examples(rows, tally):
                for message in sorted({*tally.named, *tally.notes} - logged):
                    logger.warning(message)
                    logged.add(message)
                if self._left_out.isdisjoint([example.key, *example.starts]):
                    has_rows = True
                    yield example
            if not has_rows and torch.utils.data.get_worker_info():
                return  # there are more workers than shards
            if not has_rows:
                raise ValueError(f"{self.source} has no row to train on. {' '.join(tally.named[:1])}")
