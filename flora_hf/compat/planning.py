"""What the planner needs to make fake tensors behave as real ones would on a card."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend
from torch.utils._python_dispatch import _disable_current_modes

DEVICE_OF = torch.ops.prim.device.default
reference_attention = torch.ops.aten._scaled_dot_product_attention_math


def checkpointing_option() -> str:
    """The name that this release of the Trainer prefers."""
    from transformers import TrainingArguments

    is_renamed = any(field.name == "activation_checkpointing" for field in fields(TrainingArguments))
    return "activation_checkpointing" if is_renamed else "gradient_checkpointing"


def enable_host_checkpointing(model: Any) -> None:
    getattr(model, "activation_checkpointing_enable", model.gradient_checkpointing_enable)(offload=True)


@contextmanager
def no_row_is_packed() -> Iterator[None]:
    """transformers cannot see that in fake positions, and would build a mask of tokens × tokens to be safe."""
    with mock.patch("transformers.masking_utils.find_packed_sequence_indices", return_value=None):
        yield


@contextmanager
def attention_done_by(attend: Callable[..., Tensor]) -> Iterator[None]:
    """Replaces the CPU's `scaled_dot_product_attention`, below autocast and below whoever else intercepts it."""
    with torch.library._scoped_library("aten", "IMPL") as library:
        with warnings.catch_warnings(action="ignore"):  # of replacing a kernel
            library.impl("scaled_dot_product_attention", attend, "AutogradCPU")
        yield


def attention_kernel_on(device: str, parts: list[Tensor], mask: Tensor | None, **options: Any) -> SDPBackend:
    """torch's own choice, for a few real tokens with the heads and dtypes of the fake queries, keys and values."""
    with _disable_current_modes(), torch._C.DisableTorchFunction():
        few = [
            torch.zeros(1, part.shape[1], 64, part.shape[3], dtype=part.dtype, device=device, requires_grad=True)
            for part in parts
        ]
        if mask is not None:
            mask = torch.zeros(1, 1, 64, 64, dtype=few[0].dtype, device=device, requires_grad=mask.requires_grad)
        with torch.enable_grad():
            return SDPBackend(torch._fused_sdp_choice(*few, mask, **options))  # type: ignore[call-arg, arg-type]
