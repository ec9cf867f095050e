"""Takes a model's offloaded weights over from accelerate while it trains, and hands them back trained."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from flora_hf.compat import accelerate as compat
from flora_hf.compat import patches
from flora_hf.compat.transformers import joins_weights_to_save
from flora_hf.placement.offload import heap, link
from flora_hf.placement.offload.discovery import OffloadedTensor, Slot, find_offloaded
from flora_hf.placement.offload.fetcher import Address, Block, Fetcher
from flora_hf.placement.offload.storage import HostStorage, Storage, Store
from flora_hf.placement.offload.weight import OffloadedWeight

SHARD_BYTES = 2**29
_ATTRIBUTE = "_flora_offload"


class Offload:
    """Holds the values of the offloaded tensors. The modules keep it alive, since only it has the trained values."""

    def __init__(self, model: nn.Module, found: list[OffloadedTensor], folder: Path) -> None:
        self.tensors: dict[Slot, Tensor] = {}
        self._users, self._in_use = 0, ExitStack()
        self._fetcher = self._make_fetcher([entry for entry in found if entry.is_streamed], folder)
        for entry in found:
            if not entry.is_streamed:
                self._add(entry, entry.kept if entry.kept is not None else entry.read().to(entry.device, copy=True))
        by_hook, by_module = defaultdict(dict), defaultdict(dict)  # type: ignore[var-annotated]
        for slot, tensor in self.tensors.items():
            by_hook[slot.hook][slot.key] = by_module[slot.module][slot.attribute] = tensor
        self._hooks = list(by_hook)
        for hook, tensors in by_hook.items():
            hook.weights_map = _Values(tensors)
        for module, tensors in by_module.items():
            setattr(module, _ATTRIBUTE, self)
            module.register_state_dict_post_hook(partial(_put_values_in_state_dict, _Values(tensors)))
        for module in model.modules():
            if hasattr(module, "hf_device_map") and hasattr(module, "save_pretrained"):
                _save_in_small_shards(module)

    def _make_fetcher(self, found: list[OffloadedTensor], folder: Path) -> Fetcher:
        devices = {entry.device for entry in found}
        if len(devices) > 1:
            raise ValueError(f"FLORA streams offloaded weights to one device, not to {sorted(map(str, devices))}.")
        device_link = link.link_to(devices.pop() if devices else torch.device("cpu"))
        blocks = defaultdict(list)
        for entry in found:
            blocks[entry.block, entry.is_on_host].append(entry)
        likes = {key: [entry.slots[0].tensor.detach() for entry in block] for key, block in blocks.items()}
        on_host, on_disk = [key for key in blocks if key[1]], [key for key in blocks if not key[1]]
        storages: dict[Any, list[Storage]] = {}
        if on_disk:
            chosen = compat.offload_folder(blocks[on_disk[0]][0].slots[0].hook) or folder
            storages |= zip(on_disk, Store(Path(chosen), [likes[key] for key in on_disk]).storages, strict=True)
        fetcher = Fetcher(filled := [], device_link)
        for number, (key, block) in enumerate(blocks.items()):
            filled.append(Block(storages.setdefault(key, []), likes[key]))
            for position, (entry, like) in enumerate(zip(block, likes[key], strict=True)):
                if key in on_host:
                    storages[key].append(HostStorage(device_link.host_memory(like.nbytes), like))
                _copy_in(entry, storages[key][position])
                self._add(entry, OffloadedWeight(fetcher, Address(number, position), like))
        return fetcher

    def _add(self, entry: OffloadedTensor, tensor: Tensor) -> None:
        if isinstance(entry.slots[0].tensor, nn.Parameter) and entry.kept is None:
            tensor = nn.Parameter(tensor, entry.slots[0].tensor.requires_grad)
        self.tensors |= dict.fromkeys(entry.slots, tensor)

    @contextmanager
    def streaming_weights(self) -> Iterator[None]:
        """Inside, the modules hold our tensors, the same ones each time, and accelerate only moves the inputs."""
        if not self._users:
            for slot, tensor in self.tensors.items():
                compat.set_tensor(slot.module, slot.attribute, tensor.requires_grad_(slot.tensor.requires_grad))
            self._let_accelerate_load(False)
            if self._fetcher.link.device.type == "cpu":
                self._in_use.enter_context(heap.tensors_mapped())
        self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            if not self._users:
                self._hand_back()

    def _hand_back(self) -> None:
        """Leave the model as accelerate expects it, with meta tensors in place of the offloaded ones."""
        self._in_use.close()
        on_meta: dict[Tensor, Tensor] = {}  # tied weights get the same one
        for slot, tensor in self.tensors.items():
            empty = torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")
            empty = nn.Parameter(empty, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else empty
            compat.set_tensor(slot.module, slot.attribute, on_meta.setdefault(tensor, empty))
        self._let_accelerate_load(True)
        self._fetcher.empty()

    def _let_accelerate_load(self, loads: bool) -> None:
        for hook in self._hooks:
            hook.offload = loads


class _Values(Mapping[str, Tensor]):
    """The current values, on the CPU."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self._tensors = tensors

    def __getitem__(self, key: str) -> Tensor:
        tensor = self._tensors[key]
        return tensor.fetcher.on_host(tensor.address) if isinstance(tensor, OffloadedWeight) else tensor.detach()

    def __iter__(self) -> Iterator[str]:
        return iter(self._tensors)

    def __len__(self) -> int:
        return len(self._tensors)


def is_offloaded(model: nn.Module) -> bool:
    return any(_ATTRIBUTE in vars(module) or compat.offloading_hooks(module) for module in model.modules())


def offloads(model: nn.Module, folder: str | Path = ".") -> list[Offload]:
    """The model's `Offload`s, made on first use. Weights on the disk go to the user's offload_folder, or `folder`."""
    fresh = [entry for entry in find_offloaded(model) if not hasattr(entry.slots[0].module, _ATTRIBUTE)]
    if fresh:
        Offload(model, fresh, Path(folder))
    return list(dict.fromkeys(vars(module)[_ATTRIBUTE] for module in model.modules() if _ATTRIBUTE in vars(module)))


@contextmanager
def streaming_weights(model: nn.Module, folder: str | Path = ".") -> Iterator[None]:
    with ExitStack() as stack:
        for offload in offloads(model, folder):
            stack.enter_context(offload.streaming_weights())
        yield


def with_offloaded_weights(model: nn.Module, params: Iterable[Any]) -> Iterable[Any]:
    """An optimizer's `params`, with our offloaded weights in place of accelerate's meta tensors."""
    trained = {slot.tensor: tensor for offload in offloads(model) for slot, tensor in offload.tensors.items()}
    if not trained:
        return params
    seen: set[Tensor] = set()

    def replaced(weights: Any) -> list[Tensor]:
        found = dict.fromkeys(
            trained.get(weight, weight) for weight in ([weights] if isinstance(weights, Tensor) else weights)
        )
        fresh = [weight for weight in found if weight not in seen]
        seen.update(fresh)
        _refuse_without_values(model, fresh)
        return fresh

    groups = list(params)
    if groups and isinstance(groups[0], dict):
        return [{**group, "params": replaced(group["params"])} for group in groups]
    return replaced(groups)


def _refuse_without_values(model: nn.Module, weights: list[Tensor]) -> None:
    for weight in (weight for weight in weights if weight.is_meta):
        name = next((name for name, other in model.named_parameters() if other is weight), "a weight that it was given")
        raise ValueError(
            f"FLORA cannot train {name}, which has no values: it was added to an offloaded module, as PEFT's adapters "
            "are, or collected before the model last ran. Train an offloaded model itself, without adapters."
        )


def _copy_in(entry: OffloadedTensor, storage: Storage) -> None:
    storage.write(entry.read())
    for slot in entry.slots:
        if place := compat.host_entry(slot.hook, slot.key):
            place[0][place[1]] = storage.read()  # frees the first copy, so that the host never holds the model twice


def _put_values_in_state_dict(values: _Values, _: nn.Module, state_dict: dict[str, Any], prefix: str, __: Any) -> None:
    for name in values:
        if prefix + name in state_dict and not isinstance(state_dict[prefix + name], nn.Parameter):  # `keep_vars`
            state_dict[prefix + name] = values[name]


def _save_in_small_shards(model: Any) -> None:
    # transformers joins a weight's parts within each shard, and would write halves where they fall into two.
    joins = {"save_original_format": False} if joins_weights_to_save(model) else {}
    patches.set_save_defaults(model, max_shard_size=SHARD_BYTES, **joins)
