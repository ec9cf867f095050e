"""Choosing the kernels of a run's model, so that it takes the memory that the planner traced."""

from typing import Any

from accelerate import PartialState

from flora_hf.compat import hub_kernels
from flora_hf.compat.grouped import always_group_experts
from flora_hf.lean.hub_kernels import settle_kernels


def choose_kernels(model: Any) -> None:
    """`model` was loaded with `use_kernels=False`."""
    if (device := PartialState().device).type in ("cuda", "xpu"):
        always_group_experts(model)
        if hub_kernels.are_on_by_default():
            settle_kernels(model, device=device)
