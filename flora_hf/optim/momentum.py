"""Algorithm 2 of the paper: momentum M that is kept compressed, as n × r.

    every κ steps:  draw a new projection A', and M = M A A'ᵀ      `transfer`
    every step:     M = β M + (1 − β) G Aᵀ                         `advance`

The update rule then uses M A as the momentum.
"""

import torch
from torch import Tensor

from flora_hf.compat import foreach
from flora_hf.config import FloraConfig
from flora_hf.optim.draws import Draws
from flora_hf.optim.projections import Projection, reproject
from flora_hf.optim.shard import Shard
from flora_hf.optim.sketch import Estimate, Sketch, State, state_tensor


def advance(
    gradient: Estimate, state: State, share: Tensor | float, sketch: Sketch, config: FloraConfig, draws: Draws
) -> tuple[Estimate, Tensor]:
    """Move M towards the gradient by `share`, which is 1 − β. Return the gradient under M's projection, and M."""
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

    The paper's formula multiplies M's norm by about √(m/r), and nearly all of the gain is noise. The stable rule takes
    the least-squares fit, which is r/m of that result, and never lets the norm grow.
    """
    carried = reproject(momentum.values, momentum.projection, target)
    if rule == "paper":
        return carried
    carried = carried * (target.rank / target.width)
    old, new = (shard.norm(torch.linalg.vector_norm(values)) for values in (momentum.values, carried))
    return carried.mul_(torch.where(new > old, old / new, 1.0))


def advance_vectors(gradients: list[Tensor], states: list[State], share: float) -> list[Tensor]:
    """Update and return the ordinary, uncompressed momentum of many vectors."""
    momenta = [state_tensor(state, "momentum", gradient) for gradient, state in zip(gradients, states, strict=True)]
    foreach.lerp_(momenta, gradients, share)
    return momenta
