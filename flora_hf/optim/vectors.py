"""The update of biases, norms and scalars. They are many and small, so they are uncompressed and updated in batches."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import ExitStack

import torch
from torch import Tensor

from flora_hf.compat import foreach
from flora_hf.config import FloraConfig
from flora_hf.optim import adafactor, momentum, relative
from flora_hf.optim.draws import Draws
from flora_hf.optim.rounding import round_into_, vector_noise
from flora_hf.optim.sketch import Sketch, State
from flora_hf.optim.update import GroupOptions


def update_vectors(
    sketches: Iterable[Sketch],
    states: Mapping[Tensor, State],
    group: GroupOptions,
    config: FloraConfig,
    draws: Draws,
) -> None:
    """Update the weights of `sketches` by Adafactor, whichever rule the matrices use."""
    batches = defaultdict(list)
    with ExitStack() as stack:
        for sketch in sketches:
            state = states[sketch.weight]
            gradient, weight = stack.enter_context(sketch.estimate(state)), stack.enter_context(sketch.editing_weight())
            batches[weight.device, weight.dtype, sketch.shard.group].append((sketch, weight, gradient.values, state))
        for members in batches.values():
            batch, weights, gradients, batch_states = map(list, zip(*members, strict=True))
            directions = gradients
            if config.beta1 is not None:
                directions = momentum.advance_vectors(gradients, batch_states, 1 - config.beta1)
            steps = adafactor.vector_steps(gradients, directions, batch_states, [sketch.shard for sketch in batch])
            _apply(batch, weights, steps, group, config, draws)


def _apply(
    sketches: list[Sketch],
    weights: list[Tensor],
    steps: list[Tensor],
    group: GroupOptions,
    config: FloraConfig,
    draws: Draws,
) -> None:
    """Decay the weights and add their steps. To be scaled or rounded, they are concatenated first."""
    dtype, (lr, decay) = steps[0].dtype, group
    if weights[0].dtype == dtype and not (config.scale_parameter or config.relative_lr):
        if decay:
            foreach.mul_(weights, 1 - lr * decay)
        foreach.add_(weights, steps, alpha=-lr)
        return

    joined = torch.cat([weight.reshape(-1) for weight in weights])
    if config.scale_parameter:
        pairs = list(zip(weights, sketches, strict=True))
        scales = [adafactor.parameter_scale(weight.reshape(1, -1), dtype, sketch.shard) for weight, sketch in pairs]
        lr = lr * torch.cat([scale.expand(weight.numel()) for scale, weight in zip(scales, weights, strict=True)])
    exact = joined.to(dtype)
    step_size = lr * relative.entry_scales(exact) if config.relative_lr else lr
    if decay:
        exact.mul_(1 - lr * decay)
    exact.add_(torch.cat([step.reshape(-1) for step in steps]) * -step_size)
    if joined.dtype != dtype:
        noise = vector_noise([(draws.rounding_key(sketch.spec), sketch.shard) for sketch in sketches], joined.device)
        round_into_(joined, exact, *noise)
    parts = joined.split([weight.numel() for weight in weights])
    foreach.copy_(weights, [part.view_as(weight) for part, weight in zip(parts, weights, strict=True)])
