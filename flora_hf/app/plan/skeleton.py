"""Shallow copies of a deep model. Blocks of one kind cost the same, so a few of each tell the cost of all."""

import copy
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping

import torch
from torch import nn

Kind = tuple[str, Hashable]  # the stack that a block is in, and the shapes of its weights


def block_counts(model: nn.Module) -> Counter[Kind]:
    return Counter(_kind(name, block) for name, stack in _stacks(model) for block in stack)


def shallow_copy(model: nn.Module, counts: Mapping[Kind, int]) -> nn.Module:
    """A copy of a model on the meta device, with the first `counts` blocks of each kind."""
    replacements = {}
    for name, stack in _stacks(model):
        seen: Counter[Kind] = Counter()
        for block in stack:
            seen[kind := _kind(name, block)] += 1
            if seen[kind] > counts[kind]:
                replacements[id(block)] = _Dropped()
    shallow = copy.deepcopy(model, replacements)
    for stack in [module for module in shallow.modules() if isinstance(module, nn.ModuleList)]:
        for index in reversed(range(len(stack))):
            if isinstance(stack[index], _Dropped):
                del stack[index]
    return shallow


def move_to_fake_cpu(model: nn.Module) -> None:
    """To be called under `FakeTensorMode`. Unlike `to_empty`, it keeps tied weights tied."""
    moved: dict[torch.Tensor, torch.Tensor] = {}
    for module in model.modules():
        for name, old in [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]:
            if old not in moved:
                new = torch.empty(old.shape, dtype=old.dtype, device="cpu")
                moved[old] = nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new
            setattr(module, name, moved[old])


class _Dropped(nn.Module):
    pass


def _stacks(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, nn.ModuleList]]:
    """The outermost lists of composite blocks."""
    for name, child in module.named_children():
        if isinstance(child, nn.ModuleList) and all(any(True for _ in block.children()) for block in child):
            yield prefix + name, child
        else:
            yield from _stacks(child, f"{prefix}{name}.")


def _kind(stack: str, block: nn.Module) -> Kind:
    return stack, tuple((name, weight.shape) for name, weight in block.named_parameters())
