"""Should momentum average the gradient or the preconditioned update? Dense formulas, at rank 32 and κ = 50."""

from collections.abc import Iterator
from typing import Any

import torch
from small_model import run_study
from torch import Tensor

RANK, KAPPA, BETA = 32, 50, 0.9


def precondition(state: dict[str, Any], measured: Tensor, direction: Tensor, step: int) -> Tensor:
    """Adafactor's update for `direction`, with second moments taken from `measured`."""
    squares = measured.square() + 1e-30
    means = {"elements": squares} if squares.ndim == 1 else {"rows": squares.mean(1), "columns": squares.mean(0)}
    for name, mean in means.items():
        state[name] = state.get(name, mean).lerp(mean, step**-0.8)
    if squares.ndim == 1:
        update = direction * state["elements"].rsqrt()
    else:
        update = direction * (state["rows"] / state["rows"].mean()).rsqrt()[:, None] * state["columns"].rsqrt()
    return update / update.square().mean().sqrt().clamp(min=1)


def redraw(state: dict[str, Any], width: int) -> None:
    fold = torch.zeros(RANK, width)
    fold[torch.arange(width) % RANK, torch.arange(width)] = torch.randint(2, (width,)) * 2.0 - 1
    if "momentum" in state:
        state["momentum"] = state["momentum"] @ state["A"] @ fold.T * RANK / width
    state["A"] = fold


def direction(variant: str, state: dict[str, Any], gradient: Tensor, step: int) -> Tensor:
    projection = state["A"] if "A" in state else torch.eye(gradient.shape[-1])
    estimate = gradient @ projection.T @ projection

    def average(value: Tensor) -> Tensor:
        state["momentum"] = BETA * state.get("momentum", 0) + (1 - BETA) * value @ projection.T
        return state["momentum"] @ projection

    if variant == "gradient":  # the paper
        momentum = average(gradient)
        return precondition(state, momentum, momentum, step)
    if variant == "gradient, as in Adam":
        return precondition(state, estimate, average(gradient), step)
    rank, width = projection.shape
    return average(precondition(state, estimate, estimate, step) * rank / width)


def train(model: torch.nn.Module, batches: Iterator[Tensor], variant: str, lr: float, seed: int) -> None:
    states: dict[str, dict[str, Any]] = {name: {} for name, _ in model.named_parameters()}
    for step, batch in enumerate(batches, start=1):
        model(batch, labels=batch).loss.backward()
        with torch.no_grad():
            for name, weight in model.named_parameters():
                if "proj" in name and (step - 1) % KAPPA == 0:
                    redraw(states[name], weight.shape[1])
                weight -= lr * direction(variant, states[name], weight.grad, step)
        model.zero_grad()


if __name__ == "__main__":
    grid = {
        "gradient": [1.25e-4, 2.5e-4, 5e-4, 1e-3],
        "gradient, as in Adam": [5e-4, 1e-3, 2e-3, 4e-3],
        "update": [5e-4, 1e-3, 2e-3, 4e-3],
    }
    run_study("momentum_placement", train, grid)
