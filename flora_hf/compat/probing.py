"""Running a module's code apart from the model, and looking at who watches it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

import torch
from torch import nn
from torch.utils import _python_dispatch


@contextmanager
def unobserved() -> Iterator[None]:
    """Real tensors on the CPU, with gradients, whatever surrounds the call. The random stream stays where it is."""
    is_hooked = torch._C._autograd._top_saved_tensors_default_hooks(False) is not None
    with (
        _python_dispatch._disable_current_modes(),
        # The context slows every operation down, so it is only entered if need be.
        nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        torch.random.fork_rng(devices=[]),
        # An activation checkpoint must not count tensors that only its first pass saves.
        torch.autograd.graph.saved_tensors_hooks(torch.detach, torch.detach) if is_hooked else nullcontext(),
    ):
        yield


def twin_of(module: nn.Module, parts: Mapping[str, nn.Module | nn.Parameter]) -> nn.Module:
    """A module of the same class and settings, in training mode, with other parts and without hooks."""
    twin = object.__new__(type(module))
    nn.Module.__init__(twin)
    taken_over = {"forward", "_old_forward", "_hf_hook", *vars(twin)}
    vars(twin).update({name: value for name, value in vars(module).items() if name not in taken_over})
    twin._parameters.update(dict.fromkeys(module._parameters))
    twin._buffers.update(module._buffers)
    for name, part in parts.items():
        setattr(twin, name, part)
    return twin.train()


def has_hooks(module: nn.Module) -> bool:
    return bool(
        module._forward_hooks or module._forward_pre_hooks or module._backward_hooks or module._backward_pre_hooks
    )
