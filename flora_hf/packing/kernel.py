"""CUDA's kernel for all rows at once. It is private to torch, so it is checked on the device before its first use."""

from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from flora_hf.compat import varlen
from flora_hf.compat.allocator import is_out_of_memory
from flora_hf.compat.probing import unobserved
from flora_hf.messages import first_line, logger

_QUERIES, _KEYS = (0, 70, 75, 150), (0, 70, 141, 226)  # where three rows start. The last two have shared keys
_TOLERANCE = 0.05  # of bf16's rounding; a wrong mask changes the results entirely


def checked_kernel(query: Tensor, key: Tensor, value: Tensor) -> varlen.Kernel | None:
    """The kernel for these tensors of (1, tokens, heads, width), if there is one that works."""
    if not (kernel := varlen.find_kernel(query, key, value)):
        return None
    heads = query.shape[2], (key if kernel.takes_groups else query).shape[2]
    return kernel if _works(kernel, heads, (query.shape[3], value.shape[3]), query.dtype, query.device) else None


@cache
def _works(
    kernel: varlen.Kernel, heads: tuple[int, int], widths: tuple[int, int], dtype: torch.dtype, device: torch.device
) -> bool:
    """Whether the kernel's output and gradients are those of the formula."""
    shapes = (_QUERIES[-1], heads[0], widths[0]), (_KEYS[-1], heads[1], widths[0]), (_KEYS[-1], heads[1], widths[1])
    try:
        with unobserved(), torch.autocast(device.type, enabled=False):
            parts = [torch.randn(shape, dtype=torch.float32).to(device, dtype).requires_grad_() for shape in shapes]
            queries, keys = (torch.tensor(each, dtype=torch.int32, device=device) for each in (_QUERIES, _KEYS))
            bounds = varlen.Bounds(queries, keys, int(max(np.diff(_QUERIES))), int(max(np.diff(_KEYS))))
            output = kernel.attend(*(part if kernel.axes == 3 else part[None] for part in parts), bounds, None)
            expected = _by_formula(*parts)
            found, wanted = (_with_gradients(each.view(expected.shape), parts) for each in (output, expected))
            if all((a - b).norm() <= _TOLERANCE * b.norm() for a, b in zip(found, wanted, strict=True)):
                return True
        cause = "its results are wrong"
    except Exception as error:  # another release of torch may have changed it in any way
        if is_out_of_memory(error):
            raise
        cause = first_line(error)
    logger.warning(f"Packed rows attend one by one, which is slower, since torch's kernel for them fails: {cause}.")
    return False


def _by_formula(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    key, value = (part.float().repeat_interleave(query.shape[1] // key.shape[1], 1) for part in (key, value))
    outputs = []
    for own, seen in zip(pairwise(_QUERIES), pairwise(_KEYS), strict=True):
        scores = torch.einsum("qhd,khd->hqk", query[slice(*own)].float(), key[slice(*seen)]) / query.shape[2] ** 0.5
        is_later = torch.ones_like(scores, dtype=torch.bool).triu(scores.shape[2] - scores.shape[1] + 1)
        outputs.append(
            torch.einsum("hqk,khd->qhd", scores.masked_fill(is_later, -torch.inf).softmax(2), value[slice(*seen)])
        )
    return torch.cat(outputs)


def _with_gradients(output: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    gradients = torch.autograd.grad(output.float().square().sum(), inputs)
    return [tensor.detach().float() for tensor in (output, *gradients)]
