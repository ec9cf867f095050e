"""Where a held weight's parts are kept: on the device, in an offloaded block, or in a table that is read by rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flora_hf.optim.change import Change
from flora_hf.optim.holding import SMALL_DTYPE, Parts
from flora_hf.optim.layout import Chunk, row_chunks, sum_dtype, weight_chunks
from flora_hf.optim.projections import Fold, Projection
from flora_hf.optim.rounding import round_into_, rounding_noise
from flora_hf.placement.held.format import Format
from flora_hf.placement.offload import heap
from flora_hf.placement.offload.fetcher import Address, Edit, Fetcher
from flora_hf.placement.offload.storage import Storage

Select = Callable[[Tensor], Tensor]  # takes the same rows of each part


class Step(NamedTuple):
    """One optimizer step of a weight."""

    apply: Callable[[Parts], Change]  # adds it to the pending change, or to the values if there is none
    projection: Projection
    name: str  # of the weight


class Home(ABC):
    """Keeps the parts of one weight. What is small stays on the device."""

    def __init__(self, format: Format, like: Tensor, device: torch.device) -> None:
        self.format, self.like, self.device = format, like, device
        width = format.layout.matrix_shape(like.shape)[-1]
        self.signs = torch.ones(width, dtype=SMALL_DTYPE, device=device) if format.rank else None
        self.key: str | None = None  # of the projection that has these signs
        self.kept: Tensor | None = None  # the share of the values that weight decay has left since the last merge

    @abstractmethod
    def fetch(self, select: Select) -> Parts:
        """Return some rows of the parts, on the device."""

    @abstractmethod
    def stored(self, writable: bool = False) -> list[Tensor]:
        """Return the parts where they are kept, in the weight's orientation and with every step applied."""

    @abstractmethod
    def update(self, step: Step) -> None: ...

    def on_device(self) -> list[Tensor]:
        """What this weight always keeps there."""
        return [] if self.signs is None else [self.signs]

    def look_up(self, ids: Tensor) -> Parts:
        return self.fetch(lambda part: part.index_select(0, ids))

    def overwrite(self, weight: Tensor) -> None:
        """Store the values of `weight`, which may be anywhere, a chunk at a time."""
        parts, matrix = self._stored_parts(writable=True), self.format.layout.matrix(weight)
        for chunk in weight_chunks(matrix):
            parts.at(chunk).pack_(matrix[chunk].to(self.device) if self.format.bits == 8 else matrix[chunk])
        self.kept = None

    def read(self, allocate: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """Return an ordinary weight on the CPU. `allocate` makes one like the meta tensor that it is given."""
        parts = self._stored_parts()
        if parts.pending is None:
            return parts.values.cpu()
        weight = allocate(self.like) if allocate else torch.empty_like(self.like, device="cpu")
        matrix = self.format.layout.matrix(weight)
        # Values in 16 bits lie on the grid of their dtype, so rounding to the nearest would lose a small change.
        is_stochastic = parts.scales is None and weight.dtype != sum_dtype(weight)
        noise = rounding_noise(f"saving/{self.key}", matrix.shape, self.device) if is_stochastic else None
        for chunk in weight_chunks(matrix):
            exact = self._to_device(parts.at(chunk)).merged(self._kept_at(chunk))
            if noise is not None:
                round_into_(matrix[chunk], exact, noise[0][chunk], noise[1])
            else:
                matrix[chunk].copy_(exact.to(weight.dtype))
        return weight

    def _stored_parts(self, writable: bool = False) -> Parts:
        return self.format.parts(self.stored(writable), self.signs)

    def _to_device(self, parts: Parts) -> Parts:
        return parts.select(lambda part: part.to(self.device))

    def _kept_at(self, chunk: Chunk) -> Tensor | None:
        return None if self.kept is None else self.kept[chunk[0]]

    def _merges(self, step: Step) -> bool:
        return isinstance(fold := step.projection, Fold) and bool(self.format.rank) and fold.key != self.key

    def _merge(self, parts: Parts, step: Step) -> None:
        """Round the pending change into `parts`, wherever they are, as the step's projection is a new one."""
        projection: Any = step.projection
        rows, columns = rounding_noise(f"{step.name}/merging/{projection.key}", parts.values.shape, self.device)
        with heap.tensors_mapped() if self.device.type == "cpu" else nullcontext():
            for chunk in row_chunks(parts.values) if parts.values.ndim == 2 else weight_chunks(parts.values):
                there = parts.at(chunk)
                (here := self._to_device(there)).merge_(self._kept_at(chunk), rows[chunk], columns)
                for target, part in zip(there.by_row, here.by_row, strict=True):
                    if part is not target:
                        target.copy_(part)

    def _apply(self, parts: Parts, step: Step, merges: bool, has_merged: bool = False) -> None:
        """Nothing but `parts` changes before the end, so a step that fails can be repeated on a new copy of them."""
        projection: Any = step.projection
        if merges and not has_merged:
            self._merge(parts, step)
        signs, kept = (projection.signs.to(SMALL_DTYPE), None) if merges else (self.signs, self.kept)
        change = step.apply(parts._replace(signs=signs))
        if change.decay and self.format.rank:
            kept = torch.ones(*self.like.shape[:-2], 1, 1, device=self.device) if kept is None else kept
            kept = kept * (1 - change.rate((..., slice(1), slice(None))) * change.decay)
        self.signs, self.kept, self.key = signs, kept, projection.key if merges else self.key


class OnDevice(Home):
    def __init__(self, format: Format, like: Tensor, device: torch.device, stored: list[Tensor] | None = None) -> None:
        super().__init__(format, like, device)
        self._stored = stored or [
            torch.empty(part.shape, dtype=part.dtype, device=device) for part in format.likes(like)
        ]

    def fetch(self, select: Select) -> Parts:
        return self._stored_parts().select(select)

    def stored(self, writable: bool = False) -> list[Tensor]:
        return self._stored

    def on_device(self) -> list[Tensor]:
        return [*self._stored, *super().on_device()]

    def update(self, step: Step) -> None:
        self._apply(self._stored_parts(), step, self._merges(step))


class InBlock(Home):
    """The parts cross the bus with their block. The values are written back only after a merge."""

    def __init__(self, format: Format, like: Tensor, fetcher: Fetcher, addresses: Sequence[Address]) -> None:
        super().__init__(format, like, fetcher.link.device)
        self.fetcher, self.addresses = fetcher, addresses

    def fetch(self, select: Select) -> Parts:
        fetched = [self.fetcher.values(address) for address in self.addresses]  # this may change the signs
        return self.format.parts(fetched, self.signs).select(select)

    def stored(self, writable: bool = False) -> list[Tensor]:
        return [(self.fetcher.writable if writable else self.fetcher.on_host)(one) for one in self.addresses]

    def update(self, step: Step) -> None:
        self.fetcher.catch_up(self.addresses[0])
        merges = self._merges(step)
        written = self.addresses if merges else self.addresses[-1:]
        edit = Edit(self.addresses, written, lambda *own: self._apply(self.format.parts(own, self.signs), step, merges))
        (self.fetcher.defer if self.fetcher.link.has_bus else self.fetcher.edit)(edit)


class ByRows(Home):
    """A lookup table on the host or the disk. Only the rows that a step uses go to the device."""

    def __init__(self, format: Format, like: Tensor, device: torch.device, storages: Sequence[Storage]) -> None:
        super().__init__(format, like, device)
        self._storages = storages

    def fetch(self, select: Select) -> Parts:
        return self._to_device(self._stored_parts().select(select))

    def look_up(self, ids: Tensor) -> Parts:
        return super().look_up(ids.cpu())

    def stored(self, writable: bool = False) -> list[Tensor]:
        """A private memory map, as `read` makes, may be refused if the table is larger than the memory."""
        return [storage.writable() for storage in self._storages]

    def update(self, step: Step, ids: Tensor | None = None) -> None:
        """The step is for the distinct rows `ids`, or for all."""
        table, merges = self._stored_parts(writable=True), self._merges(step)
        if merges:
            self._merge(table, step)
        ids = torch.arange(len(self.like)) if ids is None else ids.cpu()
        rows = self._to_device(table.select(lambda part: part.index_select(0, ids)))
        self._apply(rows, step, merges, has_merged=True)
        table.by_row[-1].index_copy_(0, ids, rows.by_row[-1].cpu())
