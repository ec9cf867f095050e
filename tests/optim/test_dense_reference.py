"""Every variant against the paper's formulas, written with dense matrices and nothing of ours but the draws."""

import copy

import pytest
import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

from flora_hf import Flora
from flora_hf.optim import layout, roots
from tests import tiny

LR, DECAY = 0.02, 0.1
TAYLOR = 15 / 8, -10 / 8, 3 / 8  # of M^−½ at 1. Each such step cubes the roots' error.


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.linear, self.conv1d = nn.Embedding(15, 11), nn.Linear(11, 13), Conv1D(12, 13)
        self.experts, self.gain = nn.Parameter(torch.randn(2, 9, 12)), nn.Parameter(torch.tensor(0.5))

    def forward(self, ids):
        hidden = self.conv1d(self.linear(self.embedding(ids)).tanh())
        return (self.gain * hidden @ self.experts.mT).cos().square().mean()


def rms(tensor):
    return tensor.square().mean().sqrt()


def adafactor(state, gradient, direction, step, factored):
    squares, beta2 = gradient**2 + 1e-30, 1 - step**-0.8
    if factored and gradient.ndim >= 2:
        state["R"] = beta2 * state.get("R", 0) + (1 - beta2) * squares.sum(-1, keepdim=True)
        state["C"] = beta2 * state.get("C", 0) + (1 - beta2) * squares.sum(-2, keepdim=True)
        variance = state["R"] @ state["C"] / state["R"].sum(-2, keepdim=True)
    else:
        variance = state["V"] = beta2 * state.get("V", 0) + (1 - beta2) * squares
    update = direction / variance.sqrt()
    return update / max(1, rms(update))


def orthogonal(state, sketch, direction, step):
    beta2 = 1 - step**-0.8
    state["v"] = beta2 * state.get("v", 0) + (1 - beta2) * (sketch.square().mean(-1, keepdim=True) + 1e-30)
    left, singular, right = torch.linalg.svd(direction / state["v"].sqrt(), full_matrices=False)
    damped = singular / (singular**2 + roots.DAMPING * (singular**2).norm(dim=-1, keepdim=True)).sqrt()
    whitened = (left * damped.unsqueeze(-2)) @ right * direction.any(-1, keepdim=True)
    return whitened / whitened.square().mean(-1, keepdim=True).sqrt().clamp(min=1e-100)


def compressed_momentum(state, sketch, projection, beta, rule):
    if "A" in state and not torch.equal(state["A"], projection):
        carried = state["M"] @ state["A"] @ projection.T
        if rule == "stable":
            carried = carried * projection.shape[0] / projection.shape[1]
            carried = carried * min(1, state["M"].norm() / carried.norm())
        state["M"] = carried
    state["A"], state["M"] = projection, beta * state.get("M", 0) + (1 - beta) * sketch
    return state["M"]


def reference_update(state, gradient, step, config, is_embedding, accumulation, momentum):
    """`accumulation` and `momentum` are the two matrices A, or None for a vector."""
    if accumulation is None:
        beta = config.beta1 or 0
        direction = state["M"] = beta * state.get("M", 0) + (1 - beta) * gradient
        return adafactor(state, gradient, direction, step, config.factored)
    projection = accumulation
    direction = sketch = gradient @ accumulation.T
    if config.beta1 is not None:
        projection = momentum
        sketch = sketch if torch.equal(accumulation, momentum) else sketch @ accumulation @ momentum.T
        direction = compressed_momentum(state, sketch, momentum, config.beta1, config.transfer)
    if config.update == "orthogonal" and len(projection) < gradient.shape[-1]:
        gain = 1 if is_embedding else (projection.shape[1] / projection.shape[0]) ** 0.5
        return gain * orthogonal(state, sketch, direction, step) @ projection
    return adafactor(state, sketch @ projection, direction @ projection, step, config.factored)


def relative_scales(weight, gradient, config, is_embedding, accumulation, momentum):
    if accumulation is None:
        return weight.abs().clamp(min=1e-3)
    if is_embedding:
        squares = (gradient @ accumulation.T).square().sum(-1, keepdim=True)
        return rms(weight - weight.mean(0)) * (squares / squares.norm()).clamp(min=0.1)
    rank, width = (accumulation if config.beta1 is None else momentum).shape
    length = (width / rank) ** 0.5 if config.update == "orthogonal" else 1  # of the rule's own step
    return weight.square().mean(-1, keepdim=True).sqrt() * (width / rank) ** 0.25 / length


VARIANTS = [
    {},
    {"factored": False},
    {"scale_parameter": True},
    {"relative_lr": LR},
    {"relative_lr": LR, "beta1": 0.9, "momentum_rank": "full"},
    {"relative_lr": LR, "beta1": 0.9, "momentum_rank": 6, "factored": False},
    {"layerwise": True},
    {"beta1": 0.9, "kappa": 2},
    {"beta1": 0.9, "kappa": 1},
    {"beta1": 0.9, "kappa": 2, "transfer": "paper"},
    {"beta1": 0.9, "kappa": 2, "momentum_rank": 7},
    {"beta1": 0.9, "kappa": 3, "momentum_rank": 2},
    {"beta1": 0.9, "momentum_rank": "full"},
    {"beta1": 0.9, "kappa": 2, "rank": "full", "momentum_rank": 4},
    {"beta1": 0.9, "rank": "full", "factored": False},
    {"beta1": 0.5, "kappa": 2, "factored": False, "scale_parameter": True, "layerwise": True},
]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("update", ["orthogonal", "adafactor"])
@pytest.mark.parametrize("projection", ["fold", "gaussian"])
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_variant_matches_the_dense_reference_over_several_redraws(variant, projection, update, monkeypatch):
    monkeypatch.setattr(roots, "QUINTICS", (*roots.QUINTICS, TAYLOR, TAYLOR))
    monkeypatch.setattr(layout, "CHUNK_ENTRIES", 50)
    model = Mixed().double()
    plain = copy.deepcopy(model)
    options = {"rank": 4, "embeddings": True, "projection": projection, "update": update, **variant}
    optimizer = Flora(model, LR, weight_decay=DECAY, **options)
    states = {name: {} for name, _ in plain.named_parameters()}
    for step in range(1, 6):
        first, second = torch.randint(15, (2, 6))
        (plain(first) + plain(second)).backward()
        for (name, reference), weight in zip(plain.named_parameters(), model.parameters(), strict=True):
            sketch, draws = tiny.sketch_of(optimizer, weight), optimizer._sketched.draws
            matrices = [
                sketch.projection,
                draws.for_momentum(sketch.spec, weight.device, (step - 1) // optimizer.config.kappa),
            ]
            matrices = [tiny.matrix_of(drawn) if weight.ndim >= 2 else None for drawn in matrices]
            orient = (lambda tensor: tensor.T) if name == "conv1d.weight" else (lambda tensor: tensor)
            gradient, is_embedding = orient(reference.grad), name == "embedding.weight"
            direction = orient(
                reference_update(states[name], gradient, step, optimizer.config, is_embedding, *matrices)
            )
            if optimizer.config.relative_lr:
                scales = relative_scales(
                    orient(reference.detach()), gradient, optimizer.config, is_embedding, *matrices
                )
                direction = direction * orient(scales)
            lr = LR * (max(1e-3, rms(reference.detach())) if optimizer.config.scale_parameter else 1)
            reference.data, reference.grad = reference.data * (1 - lr * DECAY) - lr * direction, None

        with optimizer.no_sync():
            model(first).backward()
        model(second).backward()
        optimizer.step()
        optimizer.zero_grad()
        tiny.assert_same(model, plain, 1e-9)
