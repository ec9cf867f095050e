"""Peak memory of a whole model, from traces of shallow copies."""

from dataclasses import dataclass
from typing import Any

import torch

from flora_hf.models.configs import auto_class
from flora_hf.plan.methods import Method
from flora_hf.plan.skeleton import block_counts, shallow_copy
from flora_hf.plan.trace import Workload, trace

TRACED_BLOCKS = 2  # of each kind; one more gives the cost of a block


@dataclass(frozen=True)
class Prediction:
    """Bytes at the peak. Activations include every temporary."""

    weights: int
    gradients: int
    state: int
    activations: int

    @property
    def peak(self) -> int:
        return self.weights + self.gradients + self.state + self.activations


def build_without_weights(config: Any, dtype: torch.dtype) -> Any:
    try:
        with torch.device("meta"):
            model = auto_class(config).from_config(config, dtype=dtype)
    except ValueError as error:
        raise ValueError(
            f"The planner covers causal and sequence-to-sequence language models, and {config.model_type!r} is neither."
        ) from error
    model.tie_weights()  # not every release does so on the meta device
    return model


def predict(model: Any, method: Method, workload: Workload) -> Prediction:
    counts = block_counts(model)
    traced = {kind: min(count, TRACED_BLOCKS) for kind, count in counts.items()}
    base = trace(shallow_copy(model, traced), method, workload)
    total = base.copy()
    for kind, count in counts.items():
        if count > traced[kind]:
            deeper = trace(shallow_copy(model, {**traced, kind: traced[kind] + 1}), method, workload)
            total += (count - traced[kind]) * (deeper - base)
    weights, gradients, state, *phases = map(int, total)
    return Prediction(weights, gradients, state, max(phases))
