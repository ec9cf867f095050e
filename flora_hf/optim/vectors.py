"""An update of biases, norms and scalars, which are many, small and whole."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import ExitStack

import torch
from torch import Tensor

from flora_hf.compat import foreach
from flora_hf.config import FloraConfig
from flora_hf.optim import adafactor, momentum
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
    by_kind = defaultdict(list)
    with ExitStack() as stack:
        for sketch in sketches:
            state = states[sketch.weight]
            gradient, weight = stack.enter_context(sketch.opened(state)), stack.enter_context(sketch.gathered())
            by_kind[weight.device, weight.dtype, sketch.shard.group].append((sketch, weight, gradient.values, state))
        for members in by_kind.values():
            kind, weights, gradients, kind_states = map(list, zip(*members, strict=True))
            directions = gradients
            if config.beta1 is not None:
                directions = momentum.advance_vectors(gradients, kind_states, 1 - config.beta1)
            steps = adafactor.vector_steps(gradients, directions, kind_states, [sketch.shard for sketch in kind])
            _move(kind, weights, steps, group, config, draws)


def _move(
    sketches: list[Sketch],
    weights: list[Tensor],
    steps: list[Tensor],
    group: GroupOptions,
    config: FloraConfig,
    draws: Draws,
) -> None:
    dtype, (lr, decay) = steps[0].dtype, group
    if weights[0].dtype == dtype and not config.scale_parameter:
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
    if decay:
        exact.mul_(1 - lr * decay)
    exact.add_(torch.cat([step.reshape(-1) for step in steps]) * -lr)
    if joined.dtype != dtype:
        noise = vector_noise([(draws.rounding_key(sketch.spec), sketch.shard) for sketch in sketches], joined.device)
        round_into_(joined, exact, *noise)
    parts = joined.split([weight.numel() for weight in weights])
    foreach.copy_(weights, [part.view_as(weight) for part, weight in zip(parts, weights, strict=True)])
