"""Sketches of weights that FSDP2 has sharded. The sketch and the state are sharded too, on the weight's device."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast

import torch
from torch import Tensor
from torch.distributed import tensor as distributed
from torch.distributed.tensor import DTensor, Partial, Placement, Replicate

from flora_hf.compat import dtensor
from flora_hf.optim.layout import Layout, sum_dtype
from flora_hf.optim.shard import Shard
from flora_hf.optim.sketch import Estimate, Sketch, Spec, State


def sharded_sketch(weight: DTensor, spec: Spec) -> "ShardedSketch":
    axes = {placement.dim for placement in weight.placements if isinstance(placement, distributed.Shard)}
    by_rows = axes <= {0} and (spec.layout is not Layout.TRANSPOSED or weight.ndim > 2)
    return (ShardedByRows if by_rows else ShardedByColumns)(weight, spec)


class ShardedSketch(Sketch):
    """The sketch of a weight that is a DTensor. Its subclasses differ in the axis that is sharded."""

    weight: DTensor  # type: ignore[assignment]

    def __init__(self, weight: DTensor, spec: Spec) -> None:
        super().__init__(weight, spec)  # type: ignore[arg-type]
        self._set_aside: Tensor | None = None
        self._in_backward = False
        self._mesh = weight.device_mesh
        self._replicated: Sequence[Placement] = [Replicate()] * self._mesh.ndim

    def begin_backward(self) -> None:
        """Take the sketch out of `weight.grad`, because FSDP adds the gradient's shard to that in place."""
        if not self.is_plain and not self._in_backward:
            self._set_aside, self.weight.grad, self._in_backward = self.stored, None, True

    def collect(self) -> None:
        if not self._in_backward:
            super().collect()
        elif self.weight.grad is not None:
            arrived, self.weight.grad = self.compress(self.weight.grad), None
            self._set_aside = arrived if self._set_aside is None else self._set_aside.add_(arrived)

    def end_backward(self) -> None:
        """Put the sketch back into `weight.grad`."""
        self.collect()
        if self._set_aside is not None:
            self.store(self._set_aside)
        self._set_aside, self._in_backward = None, False

    def place(self, name: str, value: Tensor) -> Tensor:
        placements = self._placements(name, value)
        if isinstance(value, DTensor) and value.placements == tuple(placements):
            local = value.to_local()
        else:
            full = self._unsharded(value) if isinstance(value, DTensor) else value
            local = self._own_part(full, placements).clone(memory_format=torch.contiguous_format)
        return dtensor.from_local_in_place(local.to(self.weight.device), self._mesh, placements, value.shape)

    def _placements(self, name: str, value: Tensor) -> Sequence[Placement]:
        """Return how the state tensor `name` is distributed."""
        raise NotImplementedError

    def _own_part(self, full: Tensor, placements: Sequence[Placement]) -> Tensor:
        """Return a view of this process's shard. As in `torch.chunk`, the last ones may be short or empty."""
        for axis, placement in enumerate(placements):
            if isinstance(placement, distributed.Shard):
                own = _own_range(full.shape[placement.dim], self._mesh.size(axis), self._mesh.get_local_rank(axis))
                full = full.narrow(placement.dim, own.start, own.stop - own.start)
        return full

    def _unsharded(self, value: DTensor) -> Tensor:
        if all(placement.is_replicate() for placement in value.placements):
            return value.to_local()
        return cast(DTensor, value.to(self._mesh.device_type)).full_tensor().to(self.weight.device)


class ShardedByRows(ShardedSketch):
    """The usual case: each process compresses and updates its own rows, and only small sums are communicated."""

    def __init__(self, weight: DTensor, spec: Spec) -> None:
        super().__init__(weight, spec)
        mesh = self._mesh
        for axis, placement in enumerate(weight.placements):
            if placement.is_shard():
                own = _own_range(len(weight), mesh.size(axis), mesh.get_local_rank(axis))
                self.shard = Shard(self.shard.full_shape, own, mesh.get_group(axis), torch.device(mesh.device_type))

    def compress(self, gradient: Tensor) -> Tensor:
        assert isinstance(gradient, DTensor)
        return dtensor.from_local_in_place(
            super().compress(gradient.to_local()), self._mesh, gradient.placements, self.shape
        )

    @contextmanager
    def estimate(self, state: State) -> Iterator[Estimate]:
        state.update({name: value.to_local() for name, value in state.items() if isinstance(value, DTensor)})
        yield Estimate(self.spec.layout.matrix(cast(DTensor, self.stored).to_local()), self.projection)
        for name, local in state.items():
            if isinstance(local, Tensor):
                placements = self._placements(name, local)
                shape = local.shape if placements is self._replicated else (len(self.weight), *local.shape[1:])
                state[name] = dtensor.from_local_in_place(local, self._mesh, placements, shape)

    @contextmanager
    def editing_weight(self) -> Iterator[Tensor]:
        yield self.spec.layout.matrix(cast(DTensor, self.weight.detach()).to_local())

    def _placements(self, name: str, value: Tensor) -> Sequence[Placement]:
        return self._replicated if name == "column_means" and self.shard.splits_rows else self.weight.placements


class ShardedByColumns(ShardedSketch):
    """For GPT-2's `Conv1D` and custom placements. The update all-gathers one matrix and its sketch at a time."""

    def compress(self, gradient: Tensor) -> Tensor:
        assert isinstance(gradient, DTensor)
        if not self.compressed:
            return gradient.to(sum_dtype(self.weight))
        # The sketch is linear in the gradient, so the processes sum their shards' sketches.
        padded = gradient.to_local().new_zeros(gradient.shape)
        self._own_part(padded, gradient.placements).copy_(gradient.to_local())
        summands = [Partial() if placement.is_shard() else placement for placement in gradient.placements]
        partial = DTensor.from_local(super().compress(padded), self._mesh, summands)
        return self.place("sketch", partial.redistribute(placements=self.weight.placements))

    @contextmanager
    def estimate(self, state: State) -> Iterator[Estimate]:
        state.update({name: self._unsharded(value) for name, value in state.items() if isinstance(value, DTensor)})
        yield Estimate(self.spec.layout.matrix(self._unsharded(cast(DTensor, self.stored))), self.projection)
        state.update({name: self.place(name, value) for name, value in state.items() if isinstance(value, Tensor)})

    @contextmanager
    def editing_weight(self) -> Iterator[Tensor]:
        weight = cast(DTensor, self.weight.detach())
        full = self._unsharded(weight)
        yield self.spec.layout.matrix(full)
        weight.to_local().copy_(self._own_part(full, self.weight.placements))

    def _placements(self, name: str, value: Tensor) -> Sequence[Placement]:
        return self._replicated if value.ndim < self.weight.ndim else self.weight.placements


def _own_range(length: int, processes: int, process: int) -> slice:
    size = -(-length // processes)
    return slice(min(process * size, length), min((process + 1) * size, length))
