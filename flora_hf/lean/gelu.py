"""GPT-2's GELU is written as separate operations, for which autograd saves four tensors. Its derivative needs one."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers.activations import NewGELUActivation

from flora_hf.lean.checking import LeanModule


class LeanGelu(LeanModule):
    """Runs the module's own GELU, but saves only its input."""

    noun = "GELU"
    kind = NewGELUActivation

    def __call__(self, input: Tensor) -> Tensor:
        if not self.active or not input.requires_grad or torch.compiler.is_compiling():
            return self.original(input)
        return _Gelu.apply(input, self.original)


class _Gelu(torch.autograd.Function):
    """Calls `gelu` without autograd, and differentiates it with torch's fused kernel."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, gelu: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.save_for_backward(inputs)
        return gelu(inputs)  # torch's own kernel would round differently

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor, None]:
        (inputs,) = ctx.saved_tensors
        return torch.ops.aten.gelu_backward(deltas.to(inputs.dtype), inputs, approximate="tanh"), None
