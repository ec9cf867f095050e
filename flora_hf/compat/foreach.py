"""torch's operations on lists of tensors, which take one launch on a GPU."""

import torch
from torch.utils._foreach_utils import _foreach_supported_types

add_ = torch._foreach_add_
clamp_min_ = torch._foreach_clamp_min_
copy_ = torch._foreach_copy_
div = torch._foreach_div
div_ = torch._foreach_div_
lerp_ = torch._foreach_lerp_
mul = torch._foreach_mul
mul_ = torch._foreach_mul_
norm = torch._foreach_norm
sqrt = torch._foreach_sqrt


def allow_on(subclass: type[torch.Tensor]) -> None:
    """Let `clip_grad_norm_` choose these operations for a subclass."""
    _foreach_supported_types.append(subclass)
