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
from flora_hf.placement.offload.storage import Storage, allocate_blocks
from flora_hf.placement.offload.weight import OffloadedWeight
from flora_hf.placement.parameter_groups import groups_of, with_replaced_weights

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
            mark_offloaded(module, self)
            module.register_state_dict_post_hook(partial(_put_values_in_state_dict, _Values(tensors)))
        for module in model.modules():
            if hasattr(module, "hf_device_map") and hasattr(module, "save_pretrained"):
                _save_in_small_shards(module)

    def _make_fetcher(self, found: list[OffloadedTensor], folder: Path) -> Fetcher:
        device_link = link.link_to(only_device(found))
        blocks = defaultdict(list)
        for entry in found:
            blocks[entry.block, entry.is_on_host].append(entry)
        likes = [[entry.slots[0].tensor.detach() for entry in block] for block in blocks.values()]
        folder = Path((found and compat.offload_folder(found[0].slots[0].hook)) or folder)
        stored = allocate_blocks(likes, [device_link.host_memory if on_host else None for _, on_host in blocks], folder)
        fetcher = Fetcher([Block(*pair, len(pair[0]) == 1) for pair in zip(stored, likes, strict=True)], device_link)
        for number, block in enumerate(blocks.values()):
            for position, entry in enumerate(block):
                _copy_in(entry, stored[number][position])
                self._add(entry, OffloadedWeight(fetcher, Address(number, position), likes[number][position]))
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


def only_device(found: list[OffloadedTensor]) -> torch.device:
    devices = {entry.device for entry in found}
    if len(devices) > 1:
        raise ValueError(f"FLORA streams offloaded weights to one device, not to {sorted(map(str, devices))}.")
    return devices.pop() if devices else torch.device("cpu")


def mark_offloaded(module: nn.Module, owner: Any) -> None:
    """`owner` keeps the module's weights. It has `tensors` and `streaming_weights`, as an `Offload` does."""
    setattr(module, _ATTRIBUTE, owner)


def has_trained_offloaded(model: nn.Module) -> bool:
    return any(_ATTRIBUTE in vars(module) for module in model.modules())


def is_offloaded(model: nn.Module) -> bool:
    return has_trained_offloaded(model) or any(map(compat.offloading_hooks, model.modules()))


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
    return with_replaced_weights(model, groups_of(params), trained) if trained else params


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
