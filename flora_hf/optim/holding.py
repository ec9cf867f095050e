"""Holding a projection for several steps, so that a weight is rounded once for all of them.

    the weight in use:    W = values × scales + P A        `Parts.unpack`
    each step:            P −= lr U                        `within_projection`
    when A moves on:      values = round(W), and P = 0     `Parts.merge_`

P is the pending change, which has the shape of a sketch. With 8 bits, every 32 entries of a row share a scale.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from flora_hf.compat.tensors import only_memory_counts
from flora_hf.optim.fusion import fused
from flora_hf.optim.layout import Chunk, row_chunks, sum_dtype
from flora_hf.optim.projections import Identity
from flora_hf.optim.rounding import round_into_
from flora_hf.optim.rule import Step
from flora_hf.optim.scaled_step import ScaledStep

GROUP, LARGEST = 32, 127
SMALL_DTYPE = torch.bfloat16  # of the scales and the pending change, which need the range of fp32 but not its digits
USUAL_HOLD = 30  # in runs of 60 to 225 steps
_CACHED_CHUNK = 1 / 16  # of a usual chunk. It stays in a CPU's cache between the passes of unpacking


def choose_hold_steps(steps: int) -> int:
    """Each merge brings new directions to learn in, and adds noise. A short run gains too little to pay for two."""
    return max(1, min(math.ceil(steps / 2), max(USUAL_HOLD, math.ceil(2 * math.sqrt(steps)))))


class Parts(NamedTuple):
    """A weight, or some of its rows. Each part is a view with the projected axis last."""

    values: Tensor  # (..., rows, width), in int8 or in the weight's dtype
    scales: Tensor | None  # (..., rows, groups), if the values are in int8
    pending: Tensor | None  # (..., rows, rank), unless steps go straight into the values
    signs: Tensor | None  # (width,), of the fold under which the pending change was added up

    @property
    def by_row(self) -> list[Tensor]:
        return [part for part in self[:3] if part is not None]

    def select(self, rows: Callable[[Tensor], Tensor]) -> Self:
        values, scales, pending = (None if part is None else rows(part) for part in self[:3])
        return type(self)(values, scales, pending, self.signs)  # type: ignore[arg-type]

    def at(self, chunk: Chunk) -> Self:
        return self.select(lambda part: part[chunk])

    def unpack(self, dtype: torch.dtype) -> Tensor:
        """Return W. Without a pending change, it may be the values themselves."""
        if self.pending is None:
            return self.values.to(dtype)
        if self.scales is not None and self.values.is_contiguous() and self.values.ndim > 1:
            rows = [part.flatten(0, -2) for part in self.by_row]
            if (result := fused(_unpacked, rows, self.signs, dtype)) is not None:
                return result.view(self.values.shape)
        result = torch.empty_like(self.values, dtype=dtype)
        if only_memory_counts(result):
            return result
        is_chunked = result.is_cpu and result.ndim > 1 and result.is_contiguous()
        for chunk in row_chunks(result, growth=_CACHED_CHUNK) if is_chunked else [...]:
            self.at(chunk)._unpack_into(result[chunk])  # type: ignore[arg-type]
        return result

    def _unpack_into(self, result: Tensor) -> None:
        """Each operation computes in fp32 and rounds once. On a GPU, none makes a temporary tensor."""
        assert self.pending is not None
        assert self.signs is not None
        rank = self.pending.shape[-1]
        for target, values, signs in _in_blocks(rank, result, self.values, self.signs):
            pending = self.pending[..., None, : target.shape[-1]].to(result.dtype)
            if self.scales is None:
                torch.addcmul(values, pending, signs, out=target)
            else:
                torch.mul(pending, signs.to(result.dtype), out=target)
        for target, values, scales in () if self.scales is None else _in_groups(self.scales, result, self.values):
            target.addcmul_(values, scales)

    def pack_(self, weight: Tensor) -> None:
        """Overwrite the parts with the nearest that they can hold to `weight`."""
        if self.pending is not None:
            self.pending.zero_()
        if self.scales is None:
            self.values.copy_(weight)
            return
        exact = weight.to(torch.float32, copy=True)
        scales = _covering_scales(exact)
        self.values.copy_(_divide_(exact, scales).round_().to(torch.int8))
        self.scales.copy_(scales)

    def merge_(self, kept: Tensor | None, row_noise: Tensor, column_noise: Tensor) -> None:
        """Round W into the values, stochastically. `kept` is what weight decay has left of them since the last time."""
        assert self.pending is not None
        exact = self.merged(kept)
        if self.scales is not None:
            # A new scale rounds all its entries anew, while the old one leaves most of them as they are.
            needed = _covering_scales(exact)
            self.scales.copy_(torch.where((needed > self.scales) | (2 * needed < self.scales), needed, self.scales))
            noise = (row_noise + column_noise).bitwise_and_(0xFFFF)
            self.values.copy_(_divide_(exact, self.scales).add_(noise, alpha=2**-16).floor_().clamp_(-LARGEST, LARGEST))
        elif exact.dtype != self.values.dtype:
            round_into_(self.values, exact, row_noise, column_noise)
        else:
            self.values.copy_(exact)
        self.pending.zero_()

    def merged(self, kept: Tensor | None) -> Tensor:
        """Return W in at least fp32, after weight decay."""
        dtype, parts = sum_dtype(self.values), self
        if kept is not None and self.scales is not None:
            parts = self._replace(scales=self.scales * kept)
        elif kept is not None:
            parts = self._replace(values=self.values * kept)
        return parts.unpack(dtype)


def within_projection(step: Step) -> ScaledStep:
    """The U of a step U A. A fold repeats its columns, so a rule's scales for the columns repeat too."""
    assert isinstance(step, ScaledStep)
    rank, columns = step.projection.rank, step.column_scale
    return replace(step, projection=Identity(rank), column_scale=None if columns is None else columns[..., :rank])


def _unpacked(values: Tensor, scales: Tensor, pending: Tensor, signs: Tensor, dtype: torch.dtype) -> Tensor:
    columns = torch.arange(len(signs), device=signs.device)
    change = pending[:, columns % pending.shape[1]].float() * signs
    return (values * scales[:, columns // GROUP].float() + change).to(dtype)


def _covering_scales(exact: Tensor) -> Tensor:
    """The smallest scales with which no entry overflows."""
    largest = torch.cat([groups.abs().amax(-1) for (groups,) in _in_blocks(GROUP, exact)], -1).div_(LARGEST)
    return largest.view(torch.int32).add_(0xFFFF).bitwise_and_(~0xFFFF).view(torch.float32).to(SMALL_DTYPE)


def _divide_(exact: Tensor, scales: Tensor) -> Tensor:
    divisors = scales.float().clamp_(min=torch.finfo(torch.float32).tiny)  # a group may be all zeros
    for groups, divisor in _in_groups(divisors, exact):
        groups.div_(divisor)
    return exact


def _in_blocks(size: int, *tensors: Tensor) -> Iterator[list[Tensor]]:
    """Yield views as (..., blocks, size), and then views of any shorter last block, as (..., 1, rest)."""
    blocks, rest = divmod(tensors[0].shape[-1], size)
    if blocks:
        yield [tensor[..., : blocks * size].unflatten(-1, (blocks, size)) for tensor in tensors]
    if rest:
        yield [tensor[..., None, blocks * size :] for tensor in tensors]


def _in_groups(scales: Tensor, *tensors: Tensor) -> Iterator[list[Tensor]]:
    """Yield `_in_blocks` of the groups, each followed by their scales."""
    start = 0
    for groups in _in_blocks(GROUP, *tensors):
        yield [*groups, scales[..., start : start + groups[0].shape[-2], None]]
        start += groups[0].shape[-2]
