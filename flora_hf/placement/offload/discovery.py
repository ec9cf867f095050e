"""Finds what accelerate has offloaded in a model: each tensor once, with all its names, and the block it is in."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from flora_hf.compat import accelerate as compat
from flora_hf.lean.blocks import block_of


@dataclass(frozen=True)
class Slot:
    """A place in the model that a hook fills for each forward pass."""

    path: str
    module: nn.Module
    attribute: str
    hook: Any
    key: str  # in the hook's map of weights

    @property
    def tensor(self) -> Tensor:
        return getattr(self.module, self.attribute)


@dataclass
class OffloadedTensor:
    """One offloaded tensor, with each place in the model that holds it."""

    slots: list[Slot]
    block: str
    kept: Tensor | None  # the tensor that it is tied to, if that one was never offloaded

    @property
    def is_streamed(self) -> bool:
        """Whether it is fetched for each use. Vectors are small, so they stay on the device with their gradients."""
        like = self.slots[0].tensor
        return self.kept is None and isinstance(like, nn.Parameter) and like.ndim >= 2 and like.numel() > 0

    @property
    def device(self) -> torch.device:
        return torch.empty(0, device=self.slots[0].hook.execution_device).device

    @property
    def is_on_host(self) -> bool:
        return any(compat.host_entry(slot.hook, slot.key) for slot in self.slots)

    def read(self) -> Tensor:
        """Return its values. A checkpoint holds tied weights under only one of their names, so each is tried."""
        for slot in self.slots:
            try:
                return compat.read_offloaded(slot.hook, slot.key).detach().to(slot.tensor.dtype)
            except KeyError:
                continue
        raise ValueError(
            f"The device map offloads {self.slots[0].path}, for which the checkpoint has no values. "
            "Keep that module on the device, or save the model once and load it from there."
        )


def find_offloaded(model: nn.Module) -> list[OffloadedTensor]:
    slots = [slot for path, module in model.named_modules() for slot in _slots(path, module)]
    if not slots:
        return []
    tensors: dict[str, Tensor] = dict(model.named_parameters(remove_duplicate=False))
    tensors |= {slot.path: slot.tensor for slot in slots}
    # accelerate's first forward pass unties weights, so identity alone does not tell.
    sources = {
        id(tensors[target]): tensors[source] for target, source in _ties(model) if {target, source} <= set(tensors)
    }
    by_source = defaultdict(list)
    for slot in slots:
        _check(slot)
        by_source[sources.get(id(slot.tensor), slot.tensor)].append(slot)
    kept = {sources.get(id(tensor), tensor): tensor for tensor in tensors.values() if not tensor.is_meta}
    return [
        OffloadedTensor(group, block_of(model, group[0].path.rpartition(".")[0])[0], kept.get(source))
        for source, group in by_source.items()
    ]


def offloaded_by_name(model: nn.Module) -> dict[str, OffloadedTensor]:
    """A tied tensor is listed under each of its names."""
    return {slot.path: entry for entry in find_offloaded(model) for slot in entry.slots}


def _slots(path: str, module: nn.Module) -> list[Slot]:
    slots = []
    for hook in compat.offloading_hooks(module):
        for key in compat.offloaded_names(module, hook):
            owner, _, attribute = key.rpartition(".")
            slots.append(Slot(f"{path}.{key}".lstrip("."), module.get_submodule(owner), attribute, hook, key))
    return slots


def _ties(model: nn.Module) -> list[tuple[str, str]]:
    return [
        (f"{path}.{target}".lstrip("."), f"{path}.{source}".lstrip("."))
        for path, module in model.named_modules()
        for target, source in vars(module).get("all_tied_weights_keys", {}).items()
    ]


def _check(slot: Slot) -> None:
    if type(slot.tensor) not in (nn.Parameter, Tensor):
        raise ValueError(
            f"FLORA cannot train a model that offloads {slot.path}, a {type(slot.tensor).__name__}. "
            "Load the model without quantization, or keep that module on the device."
        )
