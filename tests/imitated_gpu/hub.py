"""Stand-ins for the Hub's kernels, as a user who is online gets them. Like those, they refuse host tensors."""

import inspect
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
from kernels import LayerRepository
from kernels._internals.layer import layer
from torch import nn
from transformers.models.qwen3_5 import modeling_qwen3_5

from tests.imitated_gpu.kernels import as_one_kernel


def _normalised(inputs, weight, eps):
    return nn.functional.rms_norm(inputs.float(), weight.shape, weight.float(), eps).to(inputs.dtype)


def _norm_gradients(inputs, weight, eps, deltas):
    with torch.enable_grad():
        leaves = inputs.requires_grad_(), weight.requires_grad_()
        return torch.autograd.grad(_normalised(*leaves, eps), leaves, deltas)


class _Norm(torch.autograd.Function):
    @staticmethod
    def forward(ctx, inputs, weight, eps):
        ctx.eps = eps
        ctx.save_for_backward(inputs, weight)
        return as_one_kernel("hub_norm", _normalised, inputs, weight, eps)

    @staticmethod
    def backward(ctx, deltas):
        return *as_one_kernel("hub_norm", _norm_gradients, *ctx.saved_tensors, ctx.eps, deltas), None


class _Opaque(torch.autograd.Function):
    """A kernel's result comes from a function of its own, by which FLORA tells it from reference code."""

    forward = backward = staticmethod(lambda ctx, values: values.clone())


def _delta_rule(self, *args, **kwargs):
    outputs, state = inspect.getclosurevars(_REFERENCE).nonlocals["func"](*args, **kwargs)
    return _Opaque.apply(outputs), state


_REFERENCE = type(modeling_qwen3_5.torch_chunk_gated_delta_rule).forward
_delta_rule.__signature__ = inspect.signature(_REFERENCE)
_FORWARDS = {
    "LigerRMSNorm": lambda self, hidden_states: _Norm.apply(hidden_states, self.weight, self.variance_epsilon),
    "Silu": lambda self, input: nn.functional.silu(input),
    "chunk_gated_delta_rule": _delta_rule,
}


@contextmanager
def online():
    """Yield a count of the calls of each kernel."""
    calls = Counter()

    def load(repository):
        if (name := repository.layer_name) not in _FORWARDS:
            raise FileNotFoundError(f"{name} has no build for this system")

        def forward(self, *args, **kwargs):
            calls[name] += 1
            assert [*args, *kwargs.values()][0].is_cuda, f"Could not run {name} with arguments from the CPU"
            return _FORWARDS[name](self, *args, **kwargs)

        forward.__signature__ = inspect.signature(_FORWARDS[name])
        return type(name, (nn.Module,), {"forward": forward, "has_backward": True, "can_torch_compile": True})

    with mock.patch.object(LayerRepository, "load", load), mock.patch.dict(layer._CACHED_LAYER):
        yield calls
