"""The hooks with which accelerate offloads a module's weights."""

from collections.abc import Iterator, MutableMapping
from typing import Any

from accelerate.hooks import AlignDevicesHook
from accelerate.utils import OffloadedWeightsLoader, PrefixedDataset, named_module_tensors
from torch import Tensor, nn


def offloading_hooks(module: nn.Module) -> list[AlignDevicesHook]:
    hook = getattr(module, "_hf_hook", None)
    return [part for part in getattr(hook, "hooks", [hook]) if isinstance(part, AlignDevicesHook) and part.offload]


def offloaded_names(module: nn.Module, hook: AlignDevicesHook) -> Iterator[str]:
    """Of the tensors that `hook` loads before each forward pass, and replaces by meta tensors after it."""
    found = named_module_tensors(module, hook.offload_buffers, hook.place_submodules, remove_non_persistent=True)
    return (name for name, _ in found)


def host_entry(hook: AlignDevicesHook, name: str) -> tuple[MutableMapping[str, Tensor], str] | None:
    """The dictionary and the key under which the host holds this tensor. `None` if it is on the disk."""
    source, key = _unprefixed(hook.weights_map, name)
    on_host = source.state_dict if isinstance(source, OffloadedWeightsLoader) else source
    return (on_host, key) if isinstance(on_host, MutableMapping) and key in on_host else None


def read_offloaded(hook: AlignDevicesHook, name: str) -> Tensor:
    """On the host, where accelerate would read it straight to the card."""
    source, key = _unprefixed(hook.weights_map, name)
    if isinstance(source, OffloadedWeightsLoader):
        source = OffloadedWeightsLoader(source.state_dict, source.save_folder, source.index)
    return source[key]


def offload_folder(hook: AlignDevicesHook) -> str | None:
    return getattr(_unprefixed(hook.weights_map, "")[0], "save_folder", None)


def set_tensor(module: nn.Module, name: str, tensor: Tensor) -> None:
    """Put a parameter or a buffer in its place as it is."""
    places: dict[str, Any] = module._parameters if name in module._parameters else module._buffers
    places[name] = tensor


def _unprefixed(weights_map: Any, key: str) -> tuple[Any, str]:
    while isinstance(weights_map, PrefixedDataset):
        weights_map, key = weights_map.dataset, weights_map.prefix + key
    return weights_map, key
