"""Connects a model to its sketches, and keeps them connected as the model is moved, wrapped or sharded."""

import weakref
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from torch.nn.parallel import DistributedDataParallel

from flora_hf.compat.hub_kernels import models_with_default_kernels
from flora_hf.compat.recomputation import checkpoint_hooks
from flora_hf.config import FloraConfig
from flora_hf.layers.attachment import Attachment
from flora_hf.layers.selection import select
from flora_hf.lean.hub_kernels import settle_kernels
from flora_hf.lean.modules import LeanLayers
from flora_hf.messages import format_bytes, logger
from flora_hf.optim import figures
from flora_hf.optim.draws import Draws
from flora_hf.optim.sketch import Sketch, Spec
from flora_hf.optim.state import Progress, is_transposed_stack
from flora_hf.placement import ddp, fsdp
from flora_hf.placement.held.model import trim_after_step, unpacking_off_the_heap
from flora_hf.placement.held.sketch import held_sketch
from flora_hf.placement.held.weight import HeldWeight, stored_bytes
from flora_hf.placement.offload import model as offload
from flora_hf.placement.offload.sketch import DeferringSketch, OffloadedSketch, can_defer_updates
from flora_hf.placement.offload.weight import OffloadedWeight
from flora_hf.placement.sharded import sharded_sketch


class SketchedModel:
    """A model with a sketch for each trained weight, and the projections of the current optimizer step.

    It holds no reference to the optimizer, so an optimizer that the user drops is collected, and detaches.
    """

    def __init__(self, model: nn.Module, config: FloraConfig, on_complete: Callable[[Sketch], None], hold: int) -> None:
        wrapper = ddp.find_wrapper(model)
        self.model = model if wrapper is None else wrapper.module
        self.config, self._on_complete = config, on_complete
        self.progress = Progress(seed=config.seed or 0, hold=hold)
        self.rule = config.rule  # loading a state replaces it, unless the user named a rule
        self.draws = Draws(config, self.rule, self.progress.seed, 0)
        self.sketches: dict[Tensor, Sketch] = {}
        self._signature: dict[Tensor, tuple[Any, ...]] = {}
        self._transposed: set[str] | None = None
        self._attachment: Attachment | None = None
        self._wrappers: weakref.WeakSet[DistributedDataParallel] = weakref.WeakSet()
        self._defers_logits = bool(config.chunked_loss)

    @property
    def is_attached(self) -> bool:
        return self._attachment is not None and self._attachment.is_live

    def follow(self, weights: list[nn.Parameter]) -> list[nn.Parameter]:
        """Catch up with weights that were added, moved, cast, unfrozen, sharded or resized. Return the resized."""
        before = self._signature
        signature = {weight: (weight.shape, weight.dtype, weight.device, weight.requires_grad) for weight in weights}
        if signature == before:
            return []
        fsdp.reshard(self.model)
        fsdp.check_supported(self.model)
        with offload.streaming_weights(self.model):
            specs = select(self.model, weights, self.config, self._transposed)
        self.sketches = {weight: _sketch(weight, spec, self.config) for weight, spec in specs.items()}
        self._signature = dict(signature.items())
        if groups := fsdp.process_groups(self.model.parameters()):
            self._agree_on_seed(groups)
        self.start_step()
        if self._attachment is not None and self.is_attached:
            self._attachment.remove()
            self.attach()
        return [weight for weight in weights if weight in before and before[weight][0] != weight.shape]

    def transpose_stacks(self, names: set[str]) -> None:
        """Project the rows of just these stacked experts, as a loaded state did."""
        self._transposed = names
        if names != {sketch.spec.name for sketch in self.sketches.values() if is_transposed_stack(sketch)}:
            self._signature = {}
            self.follow(cast(list[nn.Parameter], list(self.sketches)))

    def attach(self) -> None:
        if self.is_attached:
            return
        if not checkpoint_hooks():
            logger.warning(
                f"FLORA cannot tell the two passes of an activation checkpoint apart in torch {torch.__version__}. "
                "The result is the same, but checkpointing takes more memory and time. Upgrade flora-hf."
            )
        is_sharded = fsdp.is_sharded(self.model)
        with offload.streaming_weights(self.model):
            for part in models_with_default_kernels(self.model):
                settle_kernels(part, self.config.lean)
            self._attachment = Attachment(self.model, self.sketches, self._on_complete, fuse=not is_sharded)
            self._attachment.undo.enter_context(offload.streaming_weights(self.model))
        undo = self._attachment.undo
        undo.enter_context(unpacking_off_the_heap(self.model))
        self._lean = LeanLayers(self.model, undo, self.config.tiles) if self.config.lean else None
        self.defer_logits(self._defers_logits)
        if is_sharded:
            fsdp.attach(self.model, self.sketches, undo)
        elif ddp.is_distributed():
            ddp.Replicas(self.sketches, self.join, undo)

    def detach(self) -> None:
        if self._attachment is not None:
            self._attachment.discard()

    def join(self, wrapper: DistributedDataParallel | None) -> None:
        """Agree on the seed and the weights with the other processes of `wrapper`."""
        if wrapper is None or wrapper in self._wrappers:
            return
        self._wrappers.add(wrapper)
        self._agree_on_seed([wrapper.process_group])
        ddp.copy_first_weights(wrapper)
        self.start_step()

    def defer_logits(self, by_default: bool) -> None:
        """Turn the chunked loss on or off, unless the option `chunked_loss` decides."""
        self._defers_logits = by_default if self.config.chunked_loss is None else self.config.chunked_loss
        for head in self._attachment.heads if self._attachment else ():
            head.defers_logits = self._defers_logits

    def start_step(self) -> None:
        """Give each sketch its projection for the next optimizer step."""
        progress = self.progress
        self.draws = Draws(self.config, self.rule, progress.seed, progress.steps, self.draws, progress.hold)
        for sketch in self.sketches.values():
            sketch.projection = self.draws.for_sketch(sketch.spec, sketch.weight.device)
            if sketch.spec.momentum_rank is not None:
                self.draws.for_momentum(sketch.spec, sketch.weight.device, self.draws.period)
        self.draws.release_previous()

    def end_step(self, skipped: bool) -> None:
        if self._attachment is not None:
            self._attachment.paths.end_step(self.sketches.values())
        for sketch in self.sketches.values():
            if not sketch.keeps_gradient:
                sketch.weight.grad = None
        if self.config.holds:
            trim_after_step(self.sketches)
        self.progress.steps += 1
        if skipped:
            self.progress.skipped += 1
            figures.warn_of_skip(self.progress)
        self.start_step()

    def summary(self, verbose: bool) -> str:
        """The start-up line. It always names the modules that could not be made lean."""
        assert self._attachment is not None
        paths, lean = self._attachment.paths, self._lean
        details = f"{paths.shares()} {lean or ''}" if verbose else lean.unchanged() if lean else ""
        return f"FLORA at rank {self.config.rank}. {self._holding()}{paths.saving()} {details}".rstrip()

    def _holding(self) -> str:
        if not self.config.holds:
            return ""
        weights = list(self.model.parameters())
        stored, plain = (format_bytes(sum(map(size, weights))) for size in (stored_bytes, lambda one: one.nbytes))
        saving = f"With 8 bits, the weights take {stored} in place of {plain}. " * (self.config.weight_bits == 8)
        return f"Each projection is held for {self.progress.hold} steps. {saving}"

    def vocabulary(self) -> int:
        """The vocabulary size of the largest head that could use the chunked loss, or 0."""
        assert self._attachment is not None
        heads = [] if self._attachment.serves_trl else self._attachment.heads
        return max((len(head.sketch.weight) for head in heads), default=0)

    def _agree_on_seed(self, groups: list[Any]) -> None:
        if self.config.layerwise:
            raise ValueError("FLORA's layerwise=true does not work with several processes. Set layerwise=false.")
        device = fsdp.group_device(self.model.parameters(), otherwise=next(iter(self.sketches)).device)
        self.progress.seed = ddp.shared_seed(self.progress.seed, groups, device)


def _sketch(weight: nn.Parameter, spec: Spec, config: FloraConfig) -> Sketch:
    if isinstance(weight, DTensor):
        return sharded_sketch(weight, spec)
    if isinstance(weight, HeldWeight):
        return held_sketch(weight, spec, config)
    if not isinstance(weight, OffloadedWeight):
        return Sketch(weight, spec)
    return (DeferringSketch if weight.fetcher.link.has_bus and can_defer_updates(config) else OffloadedSketch)(
        weight, spec
    )


def weakly(method: Callable[..., None]) -> Callable[..., None]:
    reference = weakref.WeakMethod(method)
    return lambda *args: bound(*args) if (bound := reference()) else None
