"""Keeps autograd from saving a tensor that is cheap to build again, such as a repeated or gathered one."""

from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from flora_hf.compat.recomputation import Pass, current_pass

Build = Callable[..., Tensor]


def call_on_built(function: Callable[..., Tensor], build: Build, *sources: Sequence[Tensor]) -> Tensor:
    """Call `function` with `build(*parts)` for each of `sources`, and save the parts in place of those results."""
    built = [(build(*parts), [part.detach() for part in parts]) for parts in sources]

    def pack(tensor: Tensor) -> Callable[[], Tensor]:
        return next((partial(build, *parts) for result, parts in built if result is tensor), tensor.detach().detach)

    # Our hooks would hide those that are already in force, such as a checkpoint's, which saves nothing anyway.
    if current_pass() is not Pass.PLAIN:
        return function(*(result for result, _ in built))
    try:
        with saved_tensors_hooks(pack, lambda rebuild: rebuild()):
            return function(*(result for result, _ in built))
    finally:
        built.clear()  # autograd holds on to `pack`
