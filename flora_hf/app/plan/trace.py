"""One optimizer step on fake tensors, with every allocation counted."""

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend

from flora_hf.app.plan.allocations import Allocations
from flora_hf.app.plan.depth import Depth
from flora_hf.app.plan.images import run_tower
from flora_hf.app.plan.kernels import imitating_fusion, kernels_of, updating_each_shape_once
from flora_hf.app.plan.methods import Method
from flora_hf.app.plan.scans import imitating_scans
from flora_hf.app.plan.skeleton import allocate
from flora_hf.app.plan.step import loss_of, optimizer_of, trained_copy
from flora_hf.app.plan.storing import Storing
from flora_hf.app.plan.workload import Workload
from flora_hf.compat.patches import assume_no_row_is_packed
from flora_hf.compat.tensors import MemoryOnlyMode
from flora_hf.layers.embedding import FusedEmbedding
from flora_hf.optim.sketch import Sketch
from flora_hf.optimizer import Flora, sketched_model_of
from flora_hf.packing.attention import attending_within_rows
from flora_hf.packing.layout import Layout, Placed
from flora_hf.placement.held.format import MOST_HELD_ROWS
from flora_hf.placement.held.weight import HeldWeight, stored_bytes

PACKED_INPUTS = "input_ids", "labels", "position_ids", "attention_mask"


@dataclass(frozen=True)
class Prediction:
    """Bytes at the peak. Activations include every temporary."""

    weights: int
    gradients: int
    state: int
    activations: int
    update: int  # the temporaries of the update alone
    host_checkpoints: int  # activation checkpoints in the host's memory
    keeps_scores: bool  # a GPU's attention falls back on the kernel whose memory grows with the square of a row
    forward: int = 0  # what a forward pass leaves for the backward pass

    @property
    def peak(self) -> int:
        return self.weights + self.gradients + self.state + self.activations


def trace(model: Any, method: Method, workload: Workload, padded: bool, fused: set[torch.dtype]) -> Prediction:
    """`model` is on the meta device. Only a few of its blocks run, and the result is extended to all."""
    is_classifier = type(model).__name__.endswith("ForSequenceClassification")
    model = trained_copy(model, method, workload)
    storing = Storing.of(model, method)
    with ExitStack() as stack:
        kernels = stack.enter_context(kernels_of(workload))
        stack.enter_context(assume_no_row_is_packed())
        stack.enter_context(MemoryOnlyMode(allow_non_fake_inputs=True))
        allocate(model, "cpu", storing)
        batch = _batch(model.config, workload, padded, is_classifier)
        if workload.packing:
            stack.enter_context(attending_within_rows(_fullest_layout(workload)))
        existing = [part for weight in model.parameters() for part in _stored(weight)]
        allocations = stack.enter_context(Allocations([*existing, *model.buffers(), *batch.values()]))
        stack.enter_context(allocations.moving_checkpoints_to_host())
        stack.enter_context(imitating_scans(model, allocations))
        stack.enter_context(imitating_fusion(allocations, fused))
        stack.enter_context(updating_each_shape_once())
        optimizer, depth, history = optimizer_of(model, method), Depth(model, allocations), allocations.history

        def total(size_of: Callable[[nn.Module], int]) -> int:
            return size_of(model) + depth.of_skipped(size_of)

        if workload.micro_batches > 1 or workload.images:  # the trace itself gives the projector no gradient
            _add_earlier_gradients(model, optimizer, workload)
        earlier_gradients, at_start = depth.of_skipped(_gradient_bytes), allocations.live
        with depth.watching():
            of_images = run_tower(model, workload) if workload.images else None
            loss = loss_of(model, batch, workload)
            forward = depth.alive() - at_start
            loss.backward()
            del of_images
        end, gradients, traced_gradients = len(history), total(_gradient_bytes), _gradient_bytes(model)
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()

        def state_bytes(module: nn.Module) -> int:
            return _bytes(value for weight in module.parameters() for value in optimizer.state[weight].values())

        update = max(live.after for live in history[end:]) - state_bytes(model) - traced_gradients
        if method.optim == "adamw_torch":  # it holds a temporary for every weight at once
            update += depth.of_skipped(state_bytes) // 2
        passes = depth.peak(end) + earlier_gradients - gradients
        return Prediction(
            weights=total(lambda module: sum(map(stored_bytes, [*module.parameters(), *module.buffers()]))),
            gradients=gradients,
            state=total(state_bytes),
            activations=max(passes, update),
            update=update,
            host_checkpoints=depth.sent_to_host(),
            keeps_scores=SDPBackend.MATH in kernels,
            forward=forward,
        )


def _stored(weight: Tensor) -> list[Tensor]:
    return [*weight.home.stored(), *weight.home.on_device()] if isinstance(weight, HeldWeight) else [weight]


def _gradient_bytes(module: nn.Module) -> int:
    return _bytes(getattr(weight.grad, "sketch", weight.grad) for weight in module.parameters())


def _add_earlier_gradients(model: Any, optimizer: torch.optim.Optimizer, workload: Workload) -> None:
    """Allocate what the step's other micro-batches would have left, without tracing them."""
    sketches = sketched_model_of(optimizer).sketches if isinstance(optimizer, Flora) else {}
    tokens = workload.tokens + workload.batch_size * workload.target_len * model.config.is_encoder_decoder
    # Embeddings come last, so that a head that is tied to one has already made their gradient dense.
    lookups = _lookups_per_token(model.config)
    for module in sorted(model.modules(), key=lambda module: isinstance(module, nn.Embedding)):
        for weight in module.parameters(recurse=False):
            if not weight.requires_grad or weight.grad is not None:
                continue
            if weight not in sketches:
                weight.grad = torch.empty_like(weight)
            elif isinstance(module.forward, FusedEmbedding):
                count = (math.ceil(workload.micro_batches) - 1) * tokens
                _add_rows(sketches[weight], count * (lookups if len(weight) > MOST_HELD_ROWS else 1))
            else:
                sketches[weight].open()


def _lookups_per_token(config: Any) -> int:
    """In a table of n-grams, each head reads a row of its own."""
    text = config.get_text_config()
    return int(getattr(text, "heads_per_ngram", 1) * (getattr(text, "ngram_size", 2) - 1))


def _add_rows(sketch: Sketch, count: int) -> None:
    """An embedding's gradient has a row for each token, and turns dense at half the vocabulary."""
    below_half = min(count, len(sketch.weight) // 2 - 1)
    for tokens in filter(None, (below_half, min(count - below_half, len(sketch.weight)))):
        sketch.open_rows(torch.zeros(tokens, dtype=torch.long))


def _bytes(values: Iterable[Any]) -> int:
    return sum(value.nbytes for value in values if isinstance(value, Tensor))


def _batch(config: Any, workload: Workload, padded: bool, is_classifier: bool) -> dict[str, Tensor]:
    if workload.packing:
        return {name: torch.zeros(1, workload.tokens, dtype=torch.long) for name in PACKED_INPUTS}
    lengths = {
        "input_ids": workload.seq_len,
        "labels": 1 if is_classifier else workload.target_len if config.is_encoder_decoder else workload.seq_len,
        **({"attention_mask": workload.seq_len} if padded else {}),
    }
    return {name: torch.zeros(workload.batch_size, length, dtype=torch.long) for name, length in lengths.items()}


def _fullest_layout(workload: Workload) -> Layout:
    rows, rest = divmod(workload.tokens, workload.seq_len)
    return Layout([Placed(length) for length in [*[workload.seq_len] * rows, rest] if length])
