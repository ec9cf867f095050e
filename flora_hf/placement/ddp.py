"""Data parallelism. Every process derives the same projections, so sketches are averaged in place of gradients."""

import os
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from flora_hf.compat.autograd import after_backward
from flora_hf.compat.ddp import existing_wrappers, set_ignored
from flora_hf.optim.sketch import Sketch
from flora_hf.placement.backward import around_backward
from flora_hf.placement.buckets import in_buckets
from flora_hf.placement.held.weight import kept_on_device

_averagers: "weakref.WeakKeyDictionary[DistributedDataParallel, _Averager]" = weakref.WeakKeyDictionary()


def find_wrapper(model: nn.Module) -> DistributedDataParallel | None:
    """The wrapper that holds all of `model`'s weights, if there is one."""
    wrapper = next((module for module in model.modules() if isinstance(module, DistributedDataParallel)), None)
    return wrapper if wrapper is not None and set(model.parameters()) == set(wrapper.parameters()) else None


def is_distributed() -> bool:
    """Also true under a launcher before the process group exists."""
    return dist.is_available() and (dist.is_initialized() or int(os.environ.get("WORLD_SIZE", 1)) > 1)


class Replicas:
    """Connects one optimizer to the DDP wrappers around its weights, whether they were made before it or after."""

    def __init__(
        self, sketches: Mapping[Tensor, Sketch], on_wrap: Callable[[DistributedDataParallel], None], undo: ExitStack
    ) -> None:
        self.sketches, self._on_wrap, self._undo = sketches, on_wrap, undo
        self._wrapped: set[Tensor] = set()
        undo.callback(nn.modules.module.register_module_module_registration_hook(self._notice).remove)
        if dist.is_initialized():
            for wrapper in sorted(existing_wrappers(), key=self._first_weight):
                self._notice(wrapper, "module", wrapper.module)

    def unwrapped_weights(self) -> list[Tensor]:
        """Weights outside any wrapper, such as a loss's own. They are averaged too, so that replicas stay equal."""
        return [weight for weight in self.sketches if weight not in self._wrapped]

    def _first_weight(self, wrapper: DistributedDataParallel) -> int:
        """A key that sorts the wrappers in the same order in every process."""
        held = set(wrapper.parameters())
        return next((index for index, weight in enumerate(self.sketches) if weight in held), -1)

    def _notice(self, parent: nn.Module, name: str, child: nn.Module | None) -> None:
        if not isinstance(parent, DistributedDataParallel) or name != "module" or child is None:
            return
        if any(weight in self.sketches for weight in child.parameters()):
            if parent not in _averagers:
                _averagers[parent] = _Averager(parent, child)
            self._wrapped.update(child.parameters())
            _averagers[parent].admit(self, self._undo)
            self._on_wrap(parent)


class _Averager:
    """Averages gradients in place of one wrapper, for as long as one of our optimizers has weights in it.

    DDP keeps the rest of its job: moving inputs, syncing buffers, and `no_sync`, which marks a step's last micro-batch.
    """

    def __init__(self, wrapper: DistributedDataParallel, module: nn.Module) -> None:
        self.members: list[Replicas] = []
        self._group, self._ignored = wrapper.process_group, set(wrapper.parameters_to_ignore)
        self._weights = [weight for name, weight in module.named_parameters() if name not in self._ignored]
        self._is_in_forward = self._is_queued = False
        self._hooks = ExitStack()
        self._hooks.callback(wrapper.register_forward_pre_hook(self._before_forward).remove)
        self._hooks.callback(wrapper.register_forward_hook(self._after_forward, always_call=True).remove)
        # DDP allocates a bucket for each weight that it manages, and insists on managing at least one.
        trainable = [weight for weight in self._weights if weight.requires_grad]
        spared = set(trainable) - {min(trainable, key=Tensor.numel)}
        names = {name for name, weight in module.named_parameters(remove_duplicate=False) if weight in spared}
        names |= {f".{name}" for name in names if "." not in name}  # how DDP spells the module's own parameters
        set_ignored(wrapper, self._ignored | names)

    def admit(self, member: Replicas, undo: ExitStack) -> None:
        self.members.append(member)
        undo.callback(self.members.remove, member)
        for weight in self._weights:
            if weight.requires_grad and weight in member.sketches:
                undo.callback(weight.register_post_accumulate_grad_hook(self._gradient_arrived).remove)

    def all_weights(self) -> list[Tensor]:
        others = [weight for member in self.members for weight in member.unwrapped_weights()]
        return [weight for weight in dict.fromkeys([*self._weights, *others]) if weight.requires_grad]

    def copy_first_weights(self) -> None:
        source = dist.get_global_rank(self._group, 0)
        weights = [part for weight in self.all_weights() for part in kept_on_device(weight)]
        in_buckets(weights, lambda flat: dist.broadcast(flat, source, self._group))

    @torch.compiler.disable
    def _before_forward(self, wrapper: DistributedDataParallel, _: Any) -> None:
        if not self.members and torch.is_grad_enabled():
            # Only now, since the buckets are as large as the model, and most wrappers never train again.
            self._hooks.close()
            del _averagers[wrapper]
            set_ignored(wrapper, self._ignored)
            return
        self._is_in_forward, self._ends_step = True, wrapper.require_backward_grad_sync
        self._settings = wrapper.find_unused_parameters, wrapper.static_graph
        wrapper.require_backward_grad_sync = wrapper.find_unused_parameters = wrapper.static_graph = False

    @torch.compiler.disable
    def _after_forward(self, wrapper: DistributedDataParallel, _: Any, output: Any) -> None:
        self._is_in_forward, wrapper.require_backward_grad_sync = False, self._ends_step
        wrapper.find_unused_parameters, wrapper.static_graph = self._settings
        if self._ends_step and torch.is_grad_enabled() and output is not None:
            wrapper.require_forward_param_sync = True
            around_backward(output, start=lambda: None, end=self._average)

    def _gradient_arrived(self, _: Tensor) -> None:
        """Lightning's manual optimization runs backward, and the update, inside the wrapper's forward pass."""
        if self._is_in_forward and not self._is_queued:
            self._is_queued = True
            after_backward(self._average)

    @torch.no_grad()
    def _average(self) -> None:
        self._is_queued = False
        weights = self.all_weights()
        sketches = {weight: sketch for member in self.members for weight, sketch in member.sketches.items()}
        used = torch.tensor([weight.grad is not None for weight in weights], dtype=torch.uint8).to(weights[0].device)
        dist.all_reduce(used, dist.ReduceOp.MAX, self._group)
        sums = [_sum(w, sketches.get(w)) for w, by_any in zip(weights, used.tolist(), strict=True) if by_any]
        size = dist.get_world_size(self._group)
        in_buckets(sums, lambda flat: dist.all_reduce(flat.div_(size), group=self._group))


def _sum(weight: Tensor, sketch: Sketch | None) -> Any:
    if sketch is not None:
        sketch.open()
        return sketch.stored
    weight.grad = torch.zeros_like(weight) if weight.grad is None else weight.grad.to_dense()  # another optimizer's
    return weight.grad


def copy_first_weights(wrapper: DistributedDataParallel) -> None:
    """Give every process the first one's weights. DDP does this only for the weights that it manages."""
    _averagers[wrapper].copy_first_weights()


def shared_seed(seed: int, groups: Iterable[Any], device: torch.device) -> int:
    """Return the first process's seed in every process."""
    shared = torch.tensor([seed % 2**63], device=device)
    for group in groups:
        dist.broadcast(shared, dist.get_global_rank(group, 0), group)
    return int(shared)
