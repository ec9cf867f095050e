"""Algorithm 2 of the paper:

every κ updates:  draw A', and M = M A A'ᵀ
every update:     M = β M + (1 − β) G Aᵀ, and the momentum in use is M A
"""

import torch
from torch import Tensor

from flora_hf.compat import foreach
from flora_hf.config import FloraConfig
from flora_hf.optim.draws import Draws
from flora_hf.optim.projections import Projection, reproject
from flora_hf.optim.shard import Shard
from flora_hf.optim.sketch import Estimate, Sketch, State


def advance(
    gradient: Estimate, state: State, share: Tensor | float, sketch: Sketch, config: FloraConfig, draws: Draws
) -> tuple[Estimate, Tensor]:
    """Blend `share`, which is 1 − β, of the gradient into M. Return the gradient under M's projection, and M."""
    spec, device = sketch.spec, gradient.values.device
    projection = draws.for_momentum(spec, device, draws.period)
    projected = reproject(gradient.values, gradient.projection, projection)
    if "momentum" not in state:
        state["momentum"] = torch.zeros_like(projected)
    elif spec.momentum_rank is not None and state["momentum_period"] != draws.period:
        old = Estimate(state["momentum"], draws.for_momentum(spec, device, state["momentum_period"]))
        state["momentum"].copy_(transfer(old, projection, config.transfer, sketch.shard))
    state["momentum_period"] = draws.period
    return Estimate(projected, projection), state["momentum"].lerp_(projected, share)


def transfer(momentum: Estimate, target: Projection, rule: str, shard: Shard) -> Tensor:
    """Carry M over to the projection `target`.

    As printed, that multiplies M's norm by about √(m/r), nearly all of it noise. The stable rule takes the
    least-squares fit, r/m of it, and caps the norm at the old one.
    """
    carried = reproject(momentum.values, momentum.projection, target)
    if rule == "paper":
        return carried
    carried = carried * (target.rank / target.width)
    old, new = (shard.norm(torch.linalg.vector_norm(values)) for values in (momentum.values, carried))
    return carried.mul_(torch.where(new > old, old / new, 1.0))


def advance_vectors(gradients: list[Tensor], states: list[State], share: float) -> list[Tensor]:
    for gradient, state in zip(gradients, states, strict=True):
        if "momentum" not in state:
            state["momentum"] = torch.zeros_like(gradient)
    momenta = [state["momentum"] for state in states]
    foreach.lerp_(momenta, gradients, share)
    return momenta
