"""What the planner needs to make fake tensors behave as real ones would on a GPU."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

DEVICE_OF = torch.ops.prim.device.default
reference_attention = torch.ops.aten._scaled_dot_product_attention_math


class UncompiledDispatchMode(TorchDispatchMode):
    """For code that is never compiled. It spares each operation the wrapper that hides a mode from the compiler."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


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
