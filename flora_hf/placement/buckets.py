"""Runs a collective over many tensors in few calls, by concatenating the small ones into buckets."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from flora_hf.compat import foreach

BUCKET_BYTES = 8 * 2**20


def in_buckets(tensors: Iterable[Tensor], collective: Callable[[Tensor], Any]) -> None:
    """Apply an in-place collective to all of `tensors`, in few calls and with one bucket alive at a time."""
    for bucket in _buckets(tensors):
        if len(bucket) == 1 and bucket[0].is_contiguous():
            collective(bucket[0])
            continue
        flat = torch.cat([tensor.reshape(-1) for tensor in bucket])
        collective(flat)
        parts = flat.split([tensor.numel() for tensor in bucket])
        foreach.copy_(bucket, [part.view_as(tensor) for part, tensor in zip(parts, bucket, strict=True)])


def _buckets(tensors: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    filling: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}
    for tensor in tensors:
        if tensor.nbytes >= BUCKET_BYTES:
            yield [tensor]
            continue
        kind = tensor.device, tensor.dtype
        filling.setdefault(kind, []).append(tensor)
        if sum(member.nbytes for member in filling[kind]) >= BUCKET_BYTES:
            yield filling.pop(kind)
    yield from filling.values()
