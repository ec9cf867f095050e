"""Keeps the current block of weights on the device, prefetches the next one, and writes changed weights back."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flora_hf.compat.tensors import without_torch_function
from flora_hf.placement.offload.link import Fetched, Link
from flora_hf.placement.offload.storage import Storage


class Address(NamedTuple):
    """Where an offloaded weight is: the index of its block, and its index in that block."""

    block: int
    position: int


class Block(NamedTuple):
    """Weights that are copied to the device together, such as those of one transformer layer."""

    storages: Sequence[Storage]
    likes: Sequence[Tensor]  # meta tensors with the weights' shapes and dtypes
    has_one_weight: bool  # then it is large, like the output head, and has a shape of its own

    @property
    def size(self) -> int:
        return sum(like.nbytes for like in self.likes)


class Edit(NamedTuple):
    """A change to some tensors of one block."""

    addresses: Sequence[Address]
    written: Sequence[Address]  # those of them that it changes
    change: Callable[..., Any]  # is given the values at all the addresses


class _Transition(NamedTuple):
    """A switch from one block to another. It tells the forward pass, the backward pass and the update apart."""

    previous: int
    current: int
    is_updating: bool


class Fetcher:
    """Provides the values of offloaded weights on the device, a block at a time.

    It knows no model. It prefetches the block that followed the same transition last time, or else the adjacent one.
    """

    def __init__(self, blocks: Sequence[Block], link: Link) -> None:
        self.blocks, self.link = blocks, link
        # No read overtakes a write: only the current block is written, and leaving it waits for that.
        self._reader, self._writer = ThreadPoolExecutor(1, "flora-fetch"), ThreadPoolExecutor(1, "flora-write")
        self._deferred: dict[int, list[Edit]] = defaultdict(list)  # by block
        self._transition = _Transition(-1, -1, False)
        self._values: list[Tensor] = []
        self._prefetch: tuple[int, Future[Fetched]] | None = None
        self._writes: list[Future[None]] = []
        self._next_block: dict[_Transition, int] = {}

    def values(self, address: Address) -> Tensor:
        """Return a weight's values on the device, after fetching its block if need be."""
        if address.block != self._transition.current or not self._values:
            with torch.inference_mode(False):  # so that training can use a block that `generate` fetched
                self._switch_to(address.block)
        return self._values[address.position]

    @contextmanager
    def editing(self, address: Address) -> Iterator[Tensor]:
        """Yield a weight's values on the device, and write them back to its storage afterwards."""
        values = self.values(address)
        if not self.blocks[address.block].has_one_weight:  # a scratch copy of that could not be used again
            values = self._values[address.position] = self.link.editable(address.position, values)
        try:
            yield values
        finally:
            self._write(address, values)

    def edit(self, edit: Edit) -> None:
        with ExitStack() as stack:
            for address in edit.written:
                stack.enter_context(self.editing(address))
            edit.change(*map(self.values, edit.addresses))

    def defer(self, edit: Edit) -> None:
        """Make the edit as soon as its block is on the device, and before anything reads it."""
        self.catch_up(address := edit.addresses[0])
        self._deferred[address.block].append(edit)
        if address.block == self._transition.current and self._values:
            self._apply_deferred()

    def catch_up(self, address: Address) -> None:
        """Apply the weight's deferred change now, if it has one."""
        if any(address in edit.addresses for edit in self._deferred[address.block]):
            self.values(address)

    def on_host(self, address: Address) -> Tensor:
        """Return a weight's current values on the CPU, without fetching its block if they are stored."""
        self.catch_up(address)
        self._finish_writes()
        return self._storage(address).read()

    def replace(self, address: Address, values: Tensor) -> None:
        """Overwrite a weight's stored values."""
        self.empty()
        self._storage(address).write(values)

    def writable(self, address: Address) -> Tensor:
        """Return a weight's stored values, to be changed in place before anything is fetched again."""
        self.empty()
        return self._storage(address).writable()

    def empty(self) -> None:
        """Finish all changes and copies, and free everything on the device."""
        for block in sorted(block for block, changes in self._deferred.items() if changes):
            self.values(Address(block, 0))
        self._finish_writes()
        self._values = []
        self._discard_prefetch()
        self.link.end_update()

    def _storage(self, address: Address) -> Storage:
        return self.blocks[address.block].storages[address.position]

    def _switch_to(self, block: int) -> None:
        is_updating = bool(self._writes)
        self._finish_writes()
        self._values = []
        if not is_updating or self.blocks[block].has_one_weight:
            self.link.end_update()
        if self._prefetch is None or self._prefetch[0] != block:
            self._discard_prefetch()
            self._fetch(block)
        self._values = self.link.receive(self._take_prefetch())
        if block != self._transition.current:
            self._next_block[self._transition] = block
            self._transition = _Transition(self._transition.current, block, is_updating)
        adjacent = block - 1 if self._transition.previous == block + 1 else block + 1
        predicted = self._next_block.get(self._transition, adjacent)
        if 0 <= predicted < len(self.blocks) and not (self._is_large(block) and self._is_large(predicted)):
            self._fetch(predicted)
        self._apply_deferred()

    def _is_large(self, block: int) -> bool:
        """Two that are larger than any layer, such as the embedding and the head, are never on the device together."""
        layers = (other.size for other in self.blocks if not other.has_one_weight)
        return self.blocks[block].has_one_weight and self.blocks[block].size > max(layers, default=math.inf)

    def _apply_deferred(self) -> None:
        """This mostly runs in the middle of a forward pass, whose modes must not reach it."""
        block = self._transition.current
        if not (changes := self._deferred[block]):
            return
        values, self._values = self._values, []  # if a change fails midway, the block is fetched and changed anew
        with torch.no_grad(), torch.autocast(self.link.device.type, enabled=False), without_torch_function():
            while changes:
                changes[0].change(*(values[address.position] for address in changes[0].addresses))
                for address in changes.pop(0).written:
                    self._write(address, values[address.position])
        self._values = values

    def _write(self, address: Address, values: Tensor) -> None:
        self._writes.append(self._writer.submit(self.link.write_job(self._storage(address), values)))

    def _fetch(self, block: int) -> None:
        storages, likes, _ = self.blocks[block]
        self._prefetch = block, self._reader.submit(self.link.fetch_job(storages, likes))

    def _take_prefetch(self) -> Fetched:
        assert self._prefetch is not None
        fetched = self._prefetch[1].result()
        self._prefetch = None
        return fetched

    def _discard_prefetch(self) -> None:
        if self._prefetch is not None:
            self.link.wait_for(self._take_prefetch())

    def _finish_writes(self) -> None:
        """Wait for all writes. One that failed raises again each time, so that no half update is read or saved."""
        for write in self._writes:
            write.result()
        self._writes.clear()

    def __reduce__(self) -> str:
        raise TypeError("A model that FLORA has trained offloaded cannot be copied or pickled. Use `save_pretrained`.")
