"""One update of a weight: average, precondition, decay, move, round."""

from collections import defaultdict
from contextlib import ExitStack
from typing import Any, NamedTuple, Self

from torch import Tensor

from flora_hf.compat import foreach
from flora_hf.config import FloraConfig
from flora_hf.optim import adafactor, momentum
from flora_hf.optim.adafactor import Update
from flora_hf.optim.draws import Draws
from flora_hf.optim.layout import row_chunks, sum_dtype
from flora_hf.optim.rounding import round_into_, rounding_noise
from flora_hf.optim.sketch import Sketch, Spec, State


class Rates(NamedTuple):
    """Of one parameter group."""

    lr: float
    weight_decay: float

    @classmethod
    def of(cls, group: dict[str, Any]) -> Self:
        return cls(float(group["lr"]), group["weight_decay"])


def update_matrix(
    sketch: Sketch, state: State, rates: Rates, config: FloraConfig, draws: Draws, valid: Tensor | float = 1.0
) -> None:
    """`valid`, 1 or 0, lets a caller skip the update without waiting for the device to say which."""
    with sketch.gathered(state) as (weight, gradient):
        direction = gradient.values
        if config.beta1 is not None:
            # Second moments come from the projected gradient: M A has noise in columns where G is always zero.
            share = (1 - config.beta1) * valid
            gradient, direction = momentum.advance(gradient, state, share, sketch.spec, config, draws)
        precondition = adafactor.factored_update if config.factored else adafactor.unfactored_update
        update = precondition(gradient, direction, state, adafactor.count_step(state) * valid)
        _move(weight, update, rates.lr * valid, rates.weight_decay, config, draws.rounding_key(sketch.spec))


def update_vectors(
    sketches: list[Sketch], states: list[State], rates: Rates, config: FloraConfig, draws: Draws
) -> None:
    """The same for biases, norms and scalars, which are many, small and whole."""
    by_kind = defaultdict(list)
    with ExitStack() as stack:
        for sketch, state in zip(sketches, states, strict=True):
            weight, gradient = stack.enter_context(sketch.gathered(state))
            by_kind[weight.device, weight.dtype].append((sketch.spec, weight, gradient.values, state))
        for members in by_kind.values():
            specs, weights, gradients, kind_states = map(list, zip(*members, strict=True))
            directions = gradients
            if config.beta1 is not None:
                directions = momentum.advance_vectors(gradients, kind_states, 1 - config.beta1)
            updates = adafactor.vector_updates(gradients, directions, kind_states)
            _move_vectors(specs, weights, updates, rates, config, draws)


def _move(weight: Tensor, update: Update, lr: Tensor | float, decay: float, config: FloraConfig, key: str) -> None:
    dtype = sum_dtype(weight)
    if config.scale_parameter:
        lr = lr * adafactor.parameter_scale(weight, dtype)
    if is_rounded := weight.dtype != dtype:
        row_noise, column_noise = rounding_noise(key, weight.shape[:-1], weight.shape[-1], weight.device)
    for chunk in row_chunks(weight):
        exact = weight[chunk].to(dtype)
        if decay:
            exact.mul_(1 - lr * decay)
        update(exact, chunk, -lr)
        if is_rounded:
            round_into_(weight[chunk], exact, row_noise[chunk], column_noise)


def _move_vectors(
    specs: list[Spec], weights: list[Tensor], updates: list[Tensor], rates: Rates, config: FloraConfig, draws: Draws
) -> None:
    if weights[0].dtype == updates[0].dtype and not config.scale_parameter:
        if rates.weight_decay:
            foreach.mul_(weights, 1 - rates.lr * rates.weight_decay)
        foreach.add_(weights, updates, alpha=-rates.lr)
        return
    for spec, weight, update in zip(specs, weights, updates, strict=True):
        _move(weight.view(1, -1), _as_row(update), *rates, config, draws.rounding_key(spec))


def _as_row(vector: Tensor) -> Update:
    def update(target: Tensor, _: object, scale: Tensor | float) -> None:
        target.add_(vector * scale)

    return update
