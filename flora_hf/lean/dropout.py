"""The dropout that ends a block, as in GPT-2 and T5.

Activation checkpointing recomputes a block up to the last tensor that it saved. If that is this dropout's mask, the
block's last product is recomputed for nothing. So the mask is not saved, but drawn again from the same generator state.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import get_device_states, set_device_states

from flora_hf.compat.recomputation import in_checkpoint
from flora_hf.lean.blocks import stacks_of
from flora_hf.lean.checking import LeanModule


class LeanDropout(LeanModule):
    """Saves no mask inside a checkpoint, which spares the recomputation the product before it."""

    kind = nn.Dropout
    noun = "dropout"

    def __call__(self, input: Tensor) -> Tensor:
        module: Any = self.module
        if self.must_use_original(input) or not (module.training and 0 < module.p < 1 and in_checkpoint()):
            return self.original(input)
        # The mask follows the layout in memory, which the backward pass must be able to repeat.
        is_repeatable = input.is_contiguous() and not input.storage_offset() and (input.is_cpu or input.is_cuda)
        return _Dropout.apply(input, module.p) if is_repeatable and not module.inplace else self.original(input)


def closing_dropouts(model: nn.Module) -> list[nn.Module]:
    """Return the dropouts that are the last submodule of a block.

    Submodules are usually registered in the order of their use. A wrong guess only costs drawing a mask twice.
    """
    last = {[*block.modules()][-1]: None for stack in stacks_of(model) for block in stack}
    return [module for module in last if LeanDropout.covers(module) and module.p]


class _Dropout(torch.autograd.Function):
    """Dropout that saves the generator's state in place of its mask."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, probability: float) -> Tensor:
        ctx.probability, ctx.host_state = probability, torch.get_rng_state()
        ctx.devices, ctx.device_states = get_device_states(inputs)
        return nn.functional.dropout(inputs, probability)

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor, None]:
        with torch.random.fork_rng(ctx.devices):
            torch.set_rng_state(ctx.host_state)
            set_device_states(ctx.devices, ctx.device_states, device_type="cuda")
            return nn.functional.dropout(deltas.clone(memory_format=torch.contiguous_format), ctx.probability), None
