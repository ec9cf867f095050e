"""Imitations that allocate what a GPU's kernels do. Fake GPU tensors cannot run a backward pass without a GPU."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend

from flora_hf.app.plan.allocations import Allocations
from flora_hf.app.plan.workload import Workload
from flora_hf.compat import grouped
from flora_hf.compat.cuda_autocast import imitating_cuda_autocast
from flora_hf.compat.patches import replace
from flora_hf.compat.planning import attention_done_by, attention_kernel_on, reference_attention
from flora_hf.compat.tensors import only_memory_counts
from flora_hf.lean import cpu_attention, grouped_heads
from flora_hf.optim import fusion
from flora_hf.optim.update import WeightUpdate

ASSUMED_CAPABILITY = 8.6  # an RTX 3090


def attention_kernel(
    capability: float | None, parts: list[Tensor], mask: Tensor | None, dropout: float, is_causal: bool
) -> SDPBackend:
    """torch is asked if this machine has a GPU. Otherwise these are the rules of its `sdp_utils.cpp`."""
    query, key, value = parts
    is_grouped, width = query.shape[1] != key.shape[1], query.shape[-1]
    if capability is None and torch.cuda.is_available():
        return attention_kernel_on("cuda", parts, mask, dropout_p=dropout, is_causal=is_causal, enable_gqa=is_grouped)
    capability = capability or ASSUMED_CAPABILITY
    is_16_bit, is_recent = query.element_size() == 2, capability >= 8
    is_consumer_gpu = 8.6 <= capability <= 8.9 or capability >= 12
    lacks_shared_memory = is_consumer_gpu and (192 < width <= 224 or (width > 224 and dropout > 0))
    if is_recent and is_16_bit and mask is None and width == value.shape[-1] <= 256 and not lacks_shared_memory:
        return SDPBackend.FLASH_ATTENTION
    alignment = (8 if is_16_bit else 4) if is_recent else 8 if is_16_bit and capability >= 7 else 1
    has_dtype = query.dtype in (torch.float32, torch.float16) or (query.dtype == torch.bfloat16 and is_recent)
    if has_dtype and not is_grouped and width % alignment == value.shape[-1] % alignment == 0:
        return SDPBackend.EFFICIENT_ATTENTION
    return SDPBackend.MATH


class _FusedAttention(torch.autograd.Function):
    """Allocates what the flash and the memory-efficient kernel do, and computes nothing."""

    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None) -> Tensor:
        batch, heads, tokens, _ = query.shape
        output = query.new_empty(batch, tokens, heads, value.shape[-1]).transpose(1, 2)
        ctx.save_for_backward(query, key, value, bias, output, query.new_empty(query.shape[:3], dtype=torch.float32))
        return output

    @staticmethod
    def backward(ctx: Any, deltas: Tensor) -> tuple[Tensor | None, ...]:
        query, key, value, bias, _, _ = ctx.saved_tensors
        gradients = [torch.empty_like(part) for part in (query, key, value)]
        workspace = [torch.empty_like(query, dtype=torch.float32)]
        if key.shape[1] != query.shape[1]:  # each head's gradient is formed before the group's are added
            workspace += [part.new_empty(*query.shape[:2], *part.shape[2:]) for part in (key, value)]
        if not ctx.needs_input_grad[3]:
            return *gradients, None
        return *gradients, bias.new_empty(*query.shape[:3], key.shape[2]).sum_to_size(bias.shape)


class _Attention:
    def __init__(self, workload: Workload) -> None:
        self._workload, self.kernels = workload, set[SDPBackend]()

    def attend(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        mask: Tensor | None = None,
        dropout: float = 0.0,
        is_causal: bool = False,
        **options: Any,
    ) -> Tensor:
        kernel = self._kernel([query, key, value], mask, dropout, is_causal)
        self.kernels.add(kernel)
        bias = None if mask is None else mask.to(query.dtype)  # a mask of booleans is converted anew in each layer
        if kernel == SDPBackend.MATH:
            return reference_attention(query, key, value, bias, dropout, is_causal, **options)[0]
        return _FusedAttention.apply(query, key, value, bias)

    def takes_groups(self, query: Tensor, key: Tensor, value: Tensor, *options: Any) -> bool:
        return self._kernel([query, key, value], *options) == SDPBackend.FLASH_ATTENTION

    def _kernel(self, *arguments: Any) -> SDPBackend:
        if self._workload.device == "mps":  # its fused kernel has no backward pass
            return SDPBackend.MATH
        return attention_kernel(self._workload.capability, *arguments)


def _masking_dropout(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    return torch.native_dropout(input, p, True)[0] if training and p else input


def _is_bfloat16(factor: Tensor) -> bool:
    return factor.dtype == torch.bfloat16


def _own_capability() -> float:
    return torch.cuda.get_device_capability()[0] if torch.cuda.is_available() else ASSUMED_CAPABILITY


@contextmanager
def kernels_of(workload: Workload) -> Iterator[set[SDPBackend]]:
    """Imitate the workload's device. Yields a set that collects the attention kernels that a GPU would have run."""
    attention = _Attention(workload)
    with ExitStack() as patches:
        if workload.device != "cpu":
            patches.enter_context(attention_done_by(attention.attend))
            patches.enter_context(replace(grouped_heads, kernel_takes_groups=attention.takes_groups))
            patches.enter_context(replace(cpu_attention, attend=nn.functional.scaled_dot_product_attention))
        if workload.device == "gpu":
            patches.enter_context(replace(nn.functional, dropout=_masking_dropout))
            if int(workload.capability or _own_capability()) in grouped.MAJORS_WITH_KERNEL:
                patches.enter_context(replace(grouped, has_grouped_kernel=_is_bfloat16))
            if workload.autocast:
                patches.enter_context(imitating_cuda_autocast())
        yield attention.kernels


def fused_dtypes(workload: Workload) -> set[torch.dtype]:
    """Only this machine's own GPU can be asked. For another, the plan takes the plain path, which needs more."""
    if workload.device != "gpu" or workload.capability or not torch.cuda.is_available():
        return set()
    device = torch.device("cuda", torch.cuda.current_device())
    return {dtype for dtype in (torch.float32, torch.float16, torch.bfloat16) if fusion.works_on(device, dtype)}


def updating_each_shape_once() -> ExitStack:
    """Adding a step to a large weight takes many operations, and as much memory as with any other of its kind."""
    apply, seen = WeightUpdate.apply, set()

    def apply_if_new(update: WeightUpdate) -> None:
        weight, spec = update.sketch.weight, update.sketch.spec
        kind = weight.shape, spec.rank, spec.is_embedding, type(weight)
        if kind not in seen or weight.numel() < fusion.SMALLEST_ENTRIES:
            seen.add(kind)
            apply(update)

    return replace(WeightUpdate, apply=apply_if_new)


@contextmanager
def imitating_fusion(allocations: Allocations, dtypes: set[torch.dtype]) -> Iterator[None]:
    """A fused function allocates only its results."""

    def run(function: Callable[..., Any], by_token: Sequence[Tensor], *others: Any) -> Any:
        with allocations.as_one_operation(), torch.no_grad(), torch.autocast("cpu", enabled=False):
            return function(*by_token, *others)

    def can_compile(tensor: Tensor) -> bool:
        return only_memory_counts(tensor) and tensor.dtype in dtypes

    with replace(fusion, can_compile=can_compile, run_compiled=run):
        yield
