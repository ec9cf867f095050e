"""The dropout that ends a block, as in GPT-2 and T5.

A checkpoint's second pass runs until the last tensor that was saved. If that is this dropout's mask, it computes the
block's last product for nothing. So the mask is not saved, but drawn again from the same state of the generator.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import get_device_states, set_device_states
from transformers.modeling_layers import GradientCheckpointingLayer

from flora_hf.compat.recomputation import in_checkpoint
from flora_hf.lean.checking import LeanModule


class LeanDropout(LeanModule):
    kind = nn.Dropout
    noun = "closing dropout"

    def __call__(self, input: Tensor) -> Tensor:
        module: Any = self.module
        if self.stands_back(input) or not (module.training and 0 < module.p < 1 and in_checkpoint()):
            return self.original(input)
        # The mask follows the layout in memory, which the backward pass must be able to repeat.
        is_fresh = input.is_contiguous() and not input.storage_offset() and (input.is_cpu or input.is_cuda)
        return _Dropout.apply(input, module.p) if is_fresh and not module.inplace else self.original(input)


def closing_dropouts(model: nn.Module) -> list[nn.Module]:
    """Parts are registered in the order of their use, as a rule. Where they are not, only a draw is wasted."""
    last = {[*block.modules()][-1]: None for block in model.modules() if isinstance(block, GradientCheckpointingLayer)}
    return [module for module in last if LeanDropout.covers(module) and module.p]


class _Dropout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, rate: float) -> Tensor:
        ctx.rate, ctx.host_state = rate, torch.get_rng_state()
        ctx.devices, ctx.device_states = get_device_states(inputs)
        return nn.functional.dropout(inputs, rate)

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor, None]:
        with torch.random.fork_rng(ctx.devices):
            torch.set_rng_state(ctx.host_state)
            set_device_states(ctx.devices, ctx.device_states, device_type="cuda")
            return nn.functional.dropout(deltas.clone(memory_format=torch.contiguous_format), ctx.rate), None
