"""Has `torch.compile` build its real Triton kernels for the imitated GPU. They are counted, but compute nothing.

Import this before transformers, which makes torch look for Triton.
"""

import sys
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch

from tests.imitated_gpu import kernels
from tests.imitated_gpu.runtime import device, properties

del sys.modules["triton"]

_LIMITS = {"regs_per_multiprocessor": 2**16, "max_threads_per_multi_processor": 1536, "warp_size": 32}


def _count(kernel, *args, **kwargs):
    device.count_kernel(b"compiled", sum(each.nbytes for each in args if isinstance(each, torch.Tensor)), 0)


def _build(kernel, *args, **kwargs):
    (config,) = kernel.configs  # with more, a GPU would time each of them
    kernel._precompile_config(config)


def _empty(sizes, strides, dtype):
    return torch.empty_strided(sizes, strides, dtype=dtype, device="cuda")


@contextmanager
def real_kernels():
    import triton
    from torch._inductor.runtime import triton_helpers, triton_heuristics
    from triton.backends.compiler import GPUTarget

    from flora_hf.optim import fusion

    target = GPUTarget("cuda", 10 * properties.major + properties.minor, 32)
    driver = SimpleNamespace(get_current_target=lambda: target, get_current_device=int)
    with ExitStack() as stack:
        for patch in (
            mock.patch.multiple(properties, create=True, gcnArchName="", **_LIMITS),
            mock.patch.multiple(triton_heuristics.CachingAutotuner, precompile=_build, run=_count),
            mock.patch.object(triton.runtime.driver, "_active", driver),
            mock.patch.object(triton_helpers, "set_driver_to_gpu"),
            mock.patch.object(torch._C, "_cuda_getCurrentRawStream", int, create=True),
            mock.patch.object(torch._C._dynamo.guards, "_empty_strided_cuda", _empty),
            mock.patch.object(torch, "compile", kernels.real_compile),
            mock.patch.object(fusion, "_check"),
            mock.patch.object(fusion, "_warn_once", side_effect=RuntimeError),
            mock.patch.dict(fusion._compiled),
            torch._inductor.config.patch(use_static_cuda_launcher=False, fx_graph_cache=False),
        ):
            stack.enter_context(patch)
        yield
