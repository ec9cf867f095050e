"""`torch.compile` for a small function that is called from eager code, in the middle of a model's pass."""

from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

# Inductor's options. Each is passed only to a torch that has it.
_OPTIONS = {
    # Timing several kernels would take memory that no plan counts, and a resumed run might choose one that rounds
    # otherwise.
    "deterministic": True,
    "dynamic_scale_rblock": False,
    "triton.autotune_pointwise": False,
    "triton.mix_order_reduction": False,  # it would compile again for other numbers of tokens
    "compile_threads": 1,  # a pool of processes would take host memory from offloaded weights
}


def is_intercepted() -> bool:
    """Whether a dispatch mode, such as a selective checkpoint's or a counter's, must see each operation."""
    return torch._C._len_torch_dispatch_stack() > 0


def compile_by_token(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `run(by_token, *others)`, for tensors whose first axis may have any length. All other sizes are fixed."""
    options: dict[str, Any] = {name: _OPTIONS[name] for name in torch._inductor.list_options() if name in _OPTIONS}
    # Dynamo keeps a few variants for each code object, so each compilation gets its own.
    call = FunctionType(_call.__code__.replace(), globals())
    compiled = torch.compile(call, fullgraph=True, dynamic=False, options=options)

    def run(by_token: Sequence[Tensor], *others: Any) -> Any:
        with torch.no_grad(), torch.autocast("cuda", enabled=False), torch._C.DisableTorchFunction():
            tensors = [tensor.detach() for tensor in by_token]
            for tensor in tensors:
                torch._dynamo.maybe_mark_dynamic(tensor, 0)
            return compiled(function, *tensors, *others)

    return run


def _call(function: Callable[..., Any], *args: Any) -> Any:
    if not torch.compiler.is_compiling():  # run as it is written, a function may take several times the memory
        raise RuntimeError("it is turned off")
    return function(*args)
