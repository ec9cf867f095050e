"""Data parallelism. Every process derives the same projections, so sketches are averaged in place of gradients."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from flora_hf.compat import foreach
from flora_hf.compat.modules import DDP_IGNORED
from flora_hf.optim.sketch import Sketch
from flora_hf.placement.backward import around_backward

BUCKET_BYTES = 8 * 2**20


def find_wrapper(model: nn.Module) -> DistributedDataParallel | None:
    return next((module for module in model.modules() if isinstance(module, DistributedDataParallel)), None)


def is_distributed() -> bool:
    """Also true under a launcher before the process group exists."""
    return dist.is_available() and (dist.is_initialized() or int(os.environ.get("WORLD_SIZE", 1)) > 1)


class Replicas:
    """Takes over the averaging of gradients from the DDP wrapper that a model gets, now or later.

    DDP keeps the rest of its job: moving inputs, syncing buffers, and `no_sync`, which tells where a window ends.
    """

    def __init__(
        self,
        model: nn.Module,
        sketches: Mapping[Tensor, Sketch],
        on_wrap: Callable[[DistributedDataParallel], None],
        undo: ExitStack,
    ) -> None:
        self.sketches, self._undo = sketches, undo
        self._joined = undo.enter_context(ExitStack())
        self._spare_buckets(model)

        def notice(parent: nn.Module, _: str, child: nn.Module | None) -> None:
            if isinstance(parent, DistributedDataParallel) and child is not None and model in child.modules():
                on_wrap(parent)

        undo.callback(nn.modules.module.register_module_module_registration_hook(notice).remove)

    def _spare_buckets(self, model: nn.Module) -> None:
        # DDP allocates a bucket for each weight that it manages, and insists on managing at least one.
        smallest = min((weight for weight in self.sketches if weight.requires_grad), key=Tensor.numel, default=None)
        names = model.named_parameters(remove_duplicate=False)
        ours = [name for name, weight in names if weight in self.sketches and weight is not smallest]
        ours += [f".{name}" for name in ours if "." not in name]  # how DDP spells the model's own parameters
        if hasattr(model, DDP_IGNORED):
            self._undo.callback(setattr, model, DDP_IGNORED, getattr(model, DDP_IGNORED))
        else:
            self._undo.callback(delattr, model, DDP_IGNORED)
        setattr(model, DDP_IGNORED, [*getattr(model, DDP_IGNORED, ()), *ours])

    def join(self, wrapper: DistributedDataParallel) -> None:
        self._joined.close()
        self._group = wrapper.process_group
        self._joined.callback(wrapper.register_forward_pre_hook(self._before_forward).remove)
        self._joined.callback(wrapper.register_forward_hook(self._after_forward, always_call=True).remove)

    def copy_first_weights(self) -> None:
        """DDP does this only for the weights that it manages."""
        source = dist.get_global_rank(self._group, 0)
        weights = [weight.detach() for weight in self.sketches]
        _in_buckets(weights, lambda flat: dist.broadcast(flat, source, self._group))

    @torch.compiler.disable
    def _before_forward(self, wrapper: DistributedDataParallel, _: Any) -> None:
        self._ends_window = wrapper.require_backward_grad_sync
        self._settings = wrapper.find_unused_parameters, wrapper.static_graph
        wrapper.require_backward_grad_sync = wrapper.find_unused_parameters = wrapper.static_graph = False

    @torch.compiler.disable
    def _after_forward(self, wrapper: DistributedDataParallel, _: Any, output: Any) -> None:
        wrapper.require_backward_grad_sync = self._ends_window
        wrapper.find_unused_parameters, wrapper.static_graph = self._settings
        if self._ends_window and torch.is_grad_enabled() and output is not None:
            wrapper.require_forward_param_sync = True
            around_backward(output, start=lambda: None, end=self._average)

    @torch.no_grad()
    def _average(self) -> None:
        sketches = list(self.sketches.values())
        used = torch.tensor([sketch.stored is not None for sketch in sketches], dtype=torch.uint8)
        used = used.to(sketches[0].weight.device)
        dist.all_reduce(used, dist.ReduceOp.MAX, self._group)
        sums = []
        for sketch, is_used in zip(sketches, used.tolist(), strict=True):
            if is_used:  # by any process
                sketch.open()
                sums.append(sketch.stored)
        size = dist.get_world_size(self._group)
        _in_buckets(sums, lambda flat: dist.all_reduce(flat.div_(size), group=self._group))  # type: ignore[arg-type]


def shared_seed(seed: int, groups: Iterable[Any], device: torch.device) -> int:
    """The first process's seed."""
    shared = torch.tensor([seed % 2**63], device=device)
    for group in groups:
        dist.broadcast(shared, dist.get_global_rank(group, 0), group)
    return int(shared)


def _in_buckets(tensors: Iterable[Tensor], collective: Callable[[Tensor], Any]) -> None:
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
