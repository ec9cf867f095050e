"""A copy of a deep model that runs only a few of its blocks. Blocks of one kind cost the same, so one tells of all."""

import copy
from collections.abc import Collection, Hashable
from typing import Any

import torch
from torch import nn

from flora_hf.app.plan.storing import Storing
from flora_hf.lean.blocks import stacks_of


class SkippedBlock(nn.Module):
    """Takes the place of a block, and passes on the outputs of the last block that ran."""

    def __init__(self, like: nn.Module) -> None:
        super().__init__()
        vars(self).update(like=like, outputs=None)  # `like` is the block of its kind that runs, and is no child
        self.nothing = nn.Identity()  # only a module with children counts as a block

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.outputs

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["like"], name)  # a model may ask its layers for their type


def shallow_copy(model: nn.Module, marked: Collection[nn.Module]) -> tuple[nn.Module, list[nn.Module]]:
    """A copy of a model on the meta device. Each stack keeps its first and last block, and one of each kind between.

    The two ends stand for no others, because they alone allocate what all the blocks share. `marked` blocks stand
    only for each other, and their copies are returned too.
    """
    likes: dict[int, nn.Module] = {}
    for stack in stacks_of(model):
        kept: dict[Hashable, nn.Module] = {}
        for block in stack[1:-1]:
            if (like := kept.setdefault((_kind(block), block in marked), block)) is not block:
                likes[id(block)] = like
    copies: dict[int, Any] = {}
    copies |= {key: SkippedBlock(copy.deepcopy(like, copies)) for key, like in likes.items()}
    return copy.deepcopy(model, copies), [copies[id(block)] for block in marked if id(block) in copies]


def allocate(model: nn.Module, device: torch.device | str, storing: Storing = Storing()) -> None:  # noqa: B008
    """Give a model on the meta device empty tensors. Unlike `to_empty`, it keeps tied weights tied."""
    moved: dict[torch.Tensor, torch.Tensor] = {}
    for module in model.modules():
        for name, old in [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]:
            if old not in moved:
                new = storing.allocate(old, torch.device(device))
                moved[old] = nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new
            setattr(module, name, moved[old])


def _kind(block: nn.Module) -> Hashable:
    """The shapes of its weights, and settings such as the type of its attention. Numbers may be its index."""
    settings = (item for module in block.modules() for item in vars(module).items())
    words = tuple((name, value) for name, value in settings if isinstance(value, bool | str | None))
    return words, tuple((name, weight.shape, weight.requires_grad) for name, weight in block.named_parameters())
