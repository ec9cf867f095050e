"""CUDA's autocast on the CPU, whose own lists differ: there, `sum`, `pow` and `softmax` stay in 16 bits.

The lists are those of torch's `ATen/autocast_mode.h`.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

TO_16_BITS = """
    _convolution _convolution.deprecated conv1d conv2d conv3d conv_tbc conv_transpose1d conv_transpose2d.input
    conv_transpose3d.input convolution cudnn_convolution cudnn_convolution_transpose prelu addmm addmv addr matmul
    einsum mm mv linalg_vecdot linear addbmm baddbmm bmm chain_matmul linalg_multi_dot _thnn_fused_lstm_cell
    _thnn_fused_gru_cell lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell _scaled_dot_product_flash_attention
    scaled_dot_product_attention
"""
TO_FP32 = """
    acos asin cosh erfinv exp expm1 log log10 log2 log1p reciprocal rsqrt sinh tan pow.Tensor_Scalar pow.Tensor_Tensor
    pow.Scalar softplus layer_norm native_layer_norm rms_norm group_norm frobenius_norm.dim nuclear_norm
    nuclear_norm.dim cosine_similarity poisson_nll_loss cosine_embedding_loss nll_loss nll_loss2d hinge_embedding_loss
    kl_div l1_loss smooth_l1_loss huber_loss mse_loss margin_ranking_loss multilabel_margin_loss soft_margin_loss
    triplet_margin_loss multi_margin_loss binary_cross_entropy_with_logits dist pdist cdist renorm logsumexp
    upsample_nearest1d _upsample_nearest_exact1d upsample_nearest2d _upsample_nearest_exact2d upsample_nearest3d
    _upsample_nearest_exact3d upsample_linear1d upsample_bilinear2d _upsample_bilinear2d_aa upsample_trilinear3d
    upsample_bicubic2d _upsample_bicubic2d_aa norm.Scalar norm.ScalarOpt_dim
"""
TO_FP32_BY_DEFAULT = """
    prod prod.dim_int softmax.int log_softmax.int cumprod cumsum linalg_vector_norm linalg_matrix_norm
    linalg_matrix_norm.str_ord sum sum.dim_IntList
"""
WIDENED = "addcdiv addcmul atan2 bilinear cross dot vdot grid_sampler index_put tensordot scatter_add"

_KEY = "AutocastCPU"
_SAME_ON_CPU = {"linear", "matmul", "mm", "bmm", "addmm", "baddbmm", "scaled_dot_product_attention"}


def operators_with_autocast(key: str) -> set[str]:
    names = torch._C._dispatch_get_registrations_for_dispatch_key(key)
    return {name.removeprefix("aten::") for name in names if name.startswith("aten::")}


@contextmanager
def imitating_cuda_autocast() -> Iterator[None]:
    """Inside, and in every thread, `torch.autocast("cpu")` casts as it does on CUDA. It does not turn autocast on."""
    policies = (
        (TO_16_BITS, _to_16_bits),
        (TO_FP32, _to_fp32),
        (TO_FP32_BY_DEFAULT, _to_fp32_by_default),
        (WIDENED, _widen),
    )
    kernels: dict[str, Callable[..., Any]] = dict.fromkeys(
        operators_with_autocast(_KEY), torch.library.fallthrough_kernel
    )
    cast_on_cuda = operators_with_autocast("AutocastCUDA")  # an older torch casts fewer
    for names, policy in policies:
        kernels |= {name: partial(_run, policy, _operator(name)) for name in cast_on_cuda.intersection(names.split())}
    with torch.library._scoped_library("aten", "IMPL") as library:
        with warnings.catch_warnings(action="ignore"):  # of replacing a kernel
            for name in kernels.keys() - _SAME_ON_CPU:  # torch's own kernels also cache the weights' casts
                library.impl(name, kernels[name], _KEY, allow_override=True)
        yield


def _operator(name: str) -> Any:
    packet, _, overload = name.partition(".")
    return getattr(getattr(torch.ops.aten, packet), overload or "default")


def _run(policy: Callable[..., Any], operator: Any, *args: Any, **kwargs: Any) -> Any:
    with torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(torch._C.DispatchKey.AutocastCPU)):
        return policy(operator, args, kwargs)


def _is_eligible(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point() and value.dtype != torch.float64


def _call_in(dtype: torch.dtype, operator: Any, args: Any, kwargs: Any) -> Any:
    args, kwargs = tree_map(lambda value: value.to(dtype) if _is_eligible(value) else value, (args, kwargs))
    return operator(*args, **kwargs)


def _to_16_bits(operator: Any, args: Any, kwargs: Any) -> Any:
    return _call_in(torch.get_autocast_dtype("cpu"), operator, args, kwargs)


def _to_fp32(operator: Any, args: Any, kwargs: Any) -> Any:
    return _call_in(torch.float32, operator, args, kwargs)


def _to_fp32_by_default(operator: Any, args: Any, kwargs: Any) -> Any:
    names_dtype = any(isinstance(value, torch.dtype) for value in (*args, *kwargs.values()))
    if names_dtype or not _is_eligible(args[0]):
        return operator(*args, **kwargs)
    return operator(*args, **{**kwargs, "dtype": torch.float32})


def _widen(operator: Any, args: Any, kwargs: Any) -> Any:
    widest = torch.get_autocast_dtype("cpu")
    for value in filter(_is_eligible, tree_leaves((args, kwargs))):
        if torch.float32 in (widest, value.dtype):
            widest = torch.float32
        elif value.dtype != widest:  # as for a tensor in bf16 under autocast to fp16
            raise RuntimeError(f"CUDA's autocast to {widest} refuses {operator} on a tensor in {value.dtype}.")
    return _call_in(widest, operator, args, kwargs)
