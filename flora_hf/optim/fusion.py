"""Fuses a chain of element-wise operations on a GPU with `torch.compile`, so that it passes over memory once.

Each function is compiled for the widths and dtypes that it meets, and is then checked against its uncompiled result.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from flora_hf.compat.autograd import is_transforming
from flora_hf.compat.bfloat16 import emulates_bfloat16
from flora_hf.compat.compiler import compile_by_token, is_intercepted
from flora_hf.compat.probing import unobserved
from flora_hf.compat.tensors import tree_leaves
from flora_hf.messages import first_line, logger

SMALLEST_ENTRIES = 2**20  # below this, calling a compiled function takes longer than the kernels that it replaces
_SAMPLE_TOKENS = 6

_compiled: dict[Hashable, Callable[..., Any] | None] = {}  # None for one that failed


def is_worth_fusing(tensor: Tensor) -> bool:
    if torch.compiler.is_compiling():  # the user's own compilation fuses it
        return False
    return tensor.numel() >= SMALLEST_ENTRIES and tensor.ndim > 1 and can_compile(tensor)


def can_compile(tensor: Tensor) -> bool:
    """The answer is the same in both passes of a checkpoint, which must save the same tensors."""
    if not tensor.is_cuda or type(tensor) is not Tensor or is_intercepted() or is_transforming():
        return False
    return works_on(tensor.device, tensor.dtype)


def fused(function: Callable[..., Any], by_token: Sequence[Tensor], *others: Any) -> Any:
    """Return `function(*by_token, *others)` without a gradient, or None if the caller must take its plain path.

    The first axis of each of `by_token` counts the tokens. `function` must not change its arguments.
    """
    floats = (each for each in (*by_token, *others) if isinstance(each, Tensor) and each.is_floating_point())
    may_fuse = is_worth_fusing(by_token[0]) and all(map(can_compile, floats))
    return run_compiled(function, by_token, *others) if may_fuse else None


@cache
def works_on(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether this GPU fuses anything in this dtype. torch compiles no bf16 for one that only emulates it."""
    if dtype.itemsize > 4 or (dtype == torch.bfloat16 and emulates_bfloat16(device)):
        return False
    return run_compiled(torch.cos, [torch.ones(2 * _SAMPLE_TOKENS, 8, dtype=torch.float32, device=device)]) is not None


def run_compiled(function: Callable[..., Any], by_token: Sequence[Tensor], *others: Any) -> Any:
    by_token = [_in_rows(tensor) for tensor in by_token]
    fixed = [(other.shape, other.dtype) if isinstance(other, Tensor) else other for other in others]
    key = function, by_token[0].device, *((each.shape[1:], each.stride(), each.dtype) for each in by_token), *fixed
    try:
        if key in _compiled:
            return (run := _compiled[key]) and run(by_token, *others)
        # The real call comes first, since the kernel is tuned for the sizes with which it is compiled.
        result = (run := compile_by_token(function))(by_token, *others)
        _check(run, function, by_token, others)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # compilers and drivers fail in many ways
        _warn_once(first_line(error).partition(". ")[0])
        run = result = None
    _compiled[key] = run
    return result


def _in_rows(tensor: Tensor) -> Tensor:
    """Strides that depend on the number of tokens would take a compilation for each number."""
    has_rows = tensor.ndim == 2 and tensor.stride(1) == 1 and tensor.stride(0) >= tensor.shape[1]
    return tensor if has_rows else tensor.contiguous().view(-1).view(tensor.shape)


def _check(run: Callable[..., Any], function: Callable[..., Any], by_token: Sequence[Tensor], others: Any) -> None:
    """No real value enters, since a large one, such as fp16's loss scale, could overflow beside random ones."""
    with unobserved(), torch.no_grad(), torch.autocast("cuda", enabled=False):
        samples = [_random_like(each, (_SAMPLE_TOKENS, *each.shape[1:])) for each in by_token]
        others = [_random_like(each, each.shape) if isinstance(each, Tensor) else each for each in others]
        pairs = zip(tree_leaves(run(samples, *others)), tree_leaves(function(*samples, *others)), strict=True)
        if not all((ours.float() - plain.float()).norm() <= 0.02 * plain.float().norm() for ours, plain in pairs):
            raise RuntimeError("its results differ from the plain ones")


def _random_like(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    values = torch.randn(shape) if tensor.is_floating_point() else torch.randint(2, tuple(shape))
    return tensor.new_empty_strided(shape, tensor.stride()).copy_(values)


@cache
def _warn_once(cause: str) -> None:
    logger.warning(
        f"FLORA runs element-wise work unfused, which is slower, since torch.compile failed ({cause}). "
        "That needs a C compiler and Triton, which on Windows is the package triton-windows."
    )
