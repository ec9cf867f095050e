"""The private parts of accelerate: the hooks with which it offloads a module's weights, and its shared state."""

from collections.abc import Iterator, MutableMapping
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from accelerate import PartialState
from accelerate.hooks import AlignDevicesHook, remove_hook_from_submodules
from accelerate.state import AcceleratorState
from accelerate.utils import (
    OffloadedWeightsLoader,
    PrefixedDataset,
    compare_versions,
    named_module_tensors,
    offload_weight,
    parse_flag_from_env,
)
from torch import Tensor, nn


def start_processes(args: Any) -> PartialState:
    """Choose the device and connect the processes, as `TrainingArguments` with these options will do again later."""
    AcceleratorState._reset_state(reset_partial_state=True)  # an earlier run in this process may have used another
    on_cpu = args.use_cpu or parse_flag_from_env("ACCELERATE_USE_CPU")
    return PartialState(cpu=on_cpu, backend=args.ddp_backend, timeout=timedelta(seconds=args.ddp_timeout))


def cannot_evaluate_before_training() -> bool:
    """Before 1.16, accelerate shards a model only together with its optimizer."""
    return PartialState().distributed_type == "FSDP" and compare_versions("accelerate", "<", "1.16")


def forget_preparation(accelerator: Any, model: nn.Module) -> None:
    """Let `accelerator.prepare` take the model again. It returns one that it has seen as it is."""
    if vars(model).pop("_is_accelerate_prepared", False):
        accelerator.unwrap_model(model, keep_fp32_wrapper=False)


def offloading_hooks(module: nn.Module) -> list[AlignDevicesHook]:
    hook = getattr(module, "_hf_hook", None)
    return [part for part in getattr(hook, "hooks", [hook]) if isinstance(part, AlignDevicesHook) and part.offload]


def offloaded_names(module: nn.Module, hook: AlignDevicesHook) -> Iterator[str]:
    """The names of the tensors that `hook` loads before each forward pass, and replaces by meta tensors after it."""
    found = named_module_tensors(module, hook.offload_buffers, hook.place_submodules, remove_non_persistent=True)
    return (name for name, _ in found)


def host_entry(hook: AlignDevicesHook, name: str) -> tuple[MutableMapping[str, Tensor], str] | None:
    """The dictionary and the key under which the host holds this tensor. `None` if it is on the disk."""
    source, key = _unprefixed(hook.weights_map, name)
    on_host = source.state_dict if isinstance(source, OffloadedWeightsLoader) else source
    return (on_host, key) if isinstance(on_host, MutableMapping) and key in on_host else None


def read_offloaded(hook: AlignDevicesHook, name: str) -> Tensor:
    """Read an offloaded tensor into the host's memory. accelerate itself would read it straight to the GPU."""
    source, key = _unprefixed(hook.weights_map, name)
    if isinstance(source, OffloadedWeightsLoader):
        source = OffloadedWeightsLoader(source.state_dict, source.save_folder, source.index)
    return source[key]


def write_offloaded(hook: AlignDevicesHook, name: str, values: Tensor) -> None:
    """Replace an offloaded tensor where it is kept. The checkpoint that it came from stays as it is."""
    if entry := host_entry(hook, name):
        entry[0][entry[1]] = values
    else:
        source, key = _unprefixed(hook.weights_map, name)
        offload_weight(values, key, source.save_folder, source.index)


def discard_offloaded(hook: AlignDevicesHook, name: str, also_its_file: bool) -> None:
    """Free an offloaded tensor's memory on the host, or the file that loading wrote for it alone."""
    source, key = _unprefixed(hook.weights_map, name)
    if entry := host_entry(hook, name):
        del entry[0][entry[1]]
    elif also_its_file and (folder := getattr(source, "save_folder", None)):
        with suppress(OSError):  # Windows keeps a file that is still mapped
            Path(folder, f"{key}.safetensors").unlink()


def remove_hooks(model: nn.Module) -> None:
    """Make a model that accelerate has dispatched a plain one. Its hooks must offload nothing any more."""
    remove_hook_from_submodules(model)
    vars(model).pop("hf_device_map", None)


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
