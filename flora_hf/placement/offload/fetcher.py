"""Keeps the block at work on the device, fetches the next one meanwhile, and writes changed weights back."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from flora_hf.placement.offload.link import Arrival, Link
from flora_hf.placement.offload.storage import Storage


class Address(NamedTuple):
    block: int
    position: int


class Block(NamedTuple):
    """Weights that travel together."""

    homes: Sequence[Storage]
    likes: Sequence[Tensor]  # on the meta device


class _Turn(NamedTuple):
    away_from: int
    to: int
    is_updating: bool


class Fetcher:
    """It knows no model. The next block is the one that followed the same turn from block to block last time."""

    def __init__(self, blocks: Sequence[Block], link: Link) -> None:
        self.blocks, self.link = blocks, link
        self._thread = ThreadPoolExecutor(1, "flora-offload")  # only one, so that no read overtakes a write
        self._turn = _Turn(-1, -1, False)
        self._values: list[Tensor] = []
        self._ahead: tuple[int, Future[Arrival]] | None = None
        self._writes: list[Future[None]] = []
        self._followers: dict[_Turn, int] = {}

    def values(self, address: Address) -> Tensor:
        """On the device."""
        if address.block != self._turn.to or not self._values:
            with torch.inference_mode(False):  # else training could not use what generating fetched
                self._turn_to(address.block)
        return self._values[address.position]

    @contextmanager
    def editing(self, address: Address) -> Iterator[Tensor]:
        values = self.values(address)
        if not self._is_lone(address.block):
            values = self._values[address.position] = self.link.editable(address.position, values)
        try:
            yield values
        finally:
            self._writes.append(self._thread.submit(self.link.returning(self._home(address), values)))

    def on_host(self, address: Address) -> Tensor:
        """The current values on the CPU, without a fetch."""
        self._finish_writes()
        return self._home(address).read()

    def replace(self, address: Address, values: Tensor) -> None:
        self.empty()
        self._home(address).write(values)

    def empty(self) -> None:
        """Leave nothing on the device."""
        self._finish_writes()
        self._values = []
        self._abandon_ahead()
        self.link.end_update()

    def _is_lone(self, block: int) -> bool:
        """Such as the head: large, and with no other block to share memory with."""
        return len(self.blocks[block].homes) == 1

    def _home(self, address: Address) -> Storage:
        return self.blocks[address.block].homes[address.position]

    def _turn_to(self, block: int) -> None:
        is_updating = bool(self._writes)
        self._finish_writes()
        self._values = []
        if not is_updating or self._is_lone(block):
            self.link.end_update()
        if self._ahead is None or self._ahead[0] != block:
            self._abandon_ahead()
            self._fetch(block)
        self._values = self.link.receive(self._take_ahead())
        if block != self._turn.to:
            self._followers[self._turn] = block
            self._turn = _Turn(self._turn.to, block, is_updating)
        following = self._followers.get(self._turn, block + (-1 if self._turn.away_from == block + 1 else 1))
        if 0 <= following < len(self.blocks):
            self._fetch(following)

    def _fetch(self, block: int) -> None:
        self._ahead = block, self._thread.submit(self.link.fetching(*self.blocks[block]))

    def _take_ahead(self) -> Arrival:
        assert self._ahead is not None
        arrival = self._ahead[1].result()
        self._ahead = None
        return arrival

    def _abandon_ahead(self) -> None:
        if self._ahead is not None:
            self.link.abandon(self._take_ahead())

    def _finish_writes(self) -> None:
        """A write that failed stays listed, so that nobody reads or saves half an update."""
        for write in self._writes:
            write.result()
        self._writes.clear()

    def __reduce__(self) -> str:
        raise TypeError("A model that FLORA has trained offloaded cannot be copied or pickled. Use `save_pretrained`.")
