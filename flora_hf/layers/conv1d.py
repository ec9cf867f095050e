"""The fused path of GPT-2's `Conv1D`, a linear layer whose weight is stored transposed."""

from typing import Any

import torch
from torch import Tensor
from transformers.pytorch_utils import Conv1D

from flora_hf.layers.linear import FusedLinear
from flora_hf.optim.layout import Layout


class FusedConv1D(FusedLinear):
    """Replaces the forward of a `Conv1D`."""

    kind = Conv1D
    layout = Layout.TRANSPOSED

    @staticmethod
    def multiply(inputs: Tensor, weight: Tensor, bias: Any) -> Tensor:
        return torch.addmm(bias, inputs.reshape(-1, inputs.shape[-1]), weight).view(*inputs.shape[:-1], weight.shape[1])
