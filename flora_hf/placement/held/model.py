"""Converts a model's weights to held ones, one at a time. They stay so for the life of the model."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from flora_hf.compat import accelerate as compat
from flora_hf.compat import patches
from flora_hf.placement.held.format import Format, is_lookup_table
from flora_hf.placement.held.homes import ByRows, Home, InBlock, OnDevice
from flora_hf.placement.held.saving import save_pretrained
from flora_hf.placement.held.weight import HeldWeight
from flora_hf.placement.offload import heap, link
from flora_hf.placement.offload import model as offload
from flora_hf.placement.offload.discovery import OffloadedTensor, find_offloaded
from flora_hf.placement.offload.fetcher import Address, Block, Fetcher
from flora_hf.placement.offload.storage import allocate_blocks, unpinned_memory

LARGE_BYTES = 2**31


def is_held(model: nn.Module) -> bool:
    return any(isinstance(weight, HeldWeight) for weight in model.parameters())


def unpacking_off_the_heap(model: nn.Module) -> AbstractContextManager[None]:
    is_on_cpu = any(isinstance(weight, HeldWeight) and weight.is_cpu for weight in model.parameters())
    return heap.tensors_mapped(heap.SMALLEST_UNPACKED_BYTES) if is_on_cpu else nullcontext()


def trim_after_step(weights: Iterable[Tensor]) -> None:
    """Freed sketches would stay in the process beside the next step's unpacked head. A small model saves the time."""
    if sum(weight.nbytes for weight in weights if isinstance(weight, HeldWeight) and weight.is_cpu) > LARGE_BYTES:
        heap.trim()


@torch.no_grad()
@heap.tensors_mapped()
def hold(
    model: nn.Module,
    formats: Mapping[Tensor, Format],
    device: torch.device | None = None,
    folder: str | Path = ".",
    device_map: Mapping[str, Any] | None = None,
) -> dict[Tensor, Tensor]:
    """Store weights in their `formats`, and return the new tensor for each that was replaced.

    Args:
        model: The weights that accelerate has offloaded in it are all taken over.
        formats: For the weights that train. One in 16 bits gets a pending change only if it is offloaded.
        device: Where the weights are used. By default, that stays as it is.
        folder: For the weights on the disk, unless `from_pretrained` was given an offload_folder.
        device_map: Where the offloaded weights go, if not where they are now. Those that it omits go to the device.
            With it, no other model may use the offload_folder.
    """
    if offload.has_trained_offloaded(model):
        raise ValueError(
            "FLORA has already trained this model offloaded, without weight_bits=8 or hold_steps. "
            "Save it with `save_pretrained`, and load it again."
        )
    found, device = find_offloaded(model), device and torch.empty(0, device=device).device  # as tensors name it
    replaced: dict[Tensor, Tensor] = {}
    for weight in (one for one, format in formats.items() if format.bits == 8 and not one.is_meta):
        home = OnDevice(formats[weight], torch.empty_like(weight, device="meta"), device or weight.device)
        home.overwrite(weight.detach())
        held = nn.Parameter(HeldWeight(home), weight.requires_grad)
        try:
            torch.utils.swap_tensors(weight, held)  # so that a list of the weights, as for clipping, stays right
        except RuntimeError:  # a graph or a DDP wrapper holds it
            replaced[weight], weight.data = held, weight.new_empty(0)
    for module in model.modules():
        for name, weight in list(module.named_parameters(recurse=False, remove_duplicate=False)):
            if weight in replaced:
                compat.set_tensor(module, name, replaced[weight])
    if found:
        places = {id(entry): _place(entry, device_map, device or entry.device) for entry in found}
        homes = _offloaded_homes([one for one in found if places[id(one)]], places, formats, device, Path(folder))
        for entry in found:
            _take_over(entry, homes.get(id(entry)), formats, device or entry.device, replaced)
            for slot in entry.slots:
                compat.discard_offloaded(slot.hook, slot.key, also_its_file=device_map is not None)
        for hook in {slot.hook for entry in found for slot in entry.slots}:
            hook.offload, hook.weights_map = False, None
    _make_saveable(model)
    return replaced


def _place(entry: OffloadedTensor, device_map: Mapping[str, Any] | None, device: torch.device) -> str | None:
    """The host, the disk, or None for the device."""
    if not entry.is_streamed:
        return None
    if device_map is None:
        return "cpu" if entry.is_on_host else "disk"
    paths = [path for path in device_map if f"{entry.slots[0].path}.".startswith(f"{path}.") or not path]
    place = device_map[max(paths, key=len)] if paths else None
    return place if place in ("cpu", "disk") and place != device.type else None


def _offloaded_homes(
    found: list[OffloadedTensor], places: Mapping[int, Any], formats: Mapping[Tensor, Format], device: Any, folder: Path
) -> dict[int, Home]:
    """Empty homes by the id of each entry. A lookup table is a block of its own, which is never fetched."""
    if not found:
        return {}
    device_link = link.link_to(device or offload.only_device(found))
    blocks: dict[tuple[str, str, bool], list[tuple[OffloadedTensor, Format, Tensor]]] = defaultdict(list)
    for entry in found:
        slot = entry.slots[0]
        is_table = is_lookup_table(slot.tensor, [each.module for each in entry.slots])
        key = slot.path if is_table else entry.block, places[id(entry)], is_table
        blocks[key].append((entry, formats.get(slot.tensor, Format()), slot.tensor.detach()))
    likes = [[part for _, format, like in block for part in format.likes(like)] for block in blocks.values()]
    folder = Path(compat.offload_folder(found[0].slots[0].hook) or folder)
    memories = {("cpu", False): device_link.host_memory, ("cpu", True): unpinned_memory}  # little memory can be pinned
    stored = allocate_blocks(likes, [memories.get(key[1:]) for key in blocks], folder)
    fetcher, homes = Fetcher(filled := list[Block](), device_link), dict[int, Home]()
    for ((_, _, is_table), block), storages, own_likes in zip(blocks.items(), stored, likes, strict=True):
        if is_table:
            ((entry, format, like),) = block
            homes[id(entry)] = ByRows(format, like, device_link.device, storages)
            continue
        addresses = (Address(len(filled), position) for position in range(len(storages)))
        for entry, format, like in block:
            homes[id(entry)] = InBlock(format, like, fetcher, [next(addresses) for _ in format.likes(like)])
        filled.append(Block(storages, own_likes, len(block) == 1))
    streaming = _Streaming(fetcher)
    for slot in (slot for entry in found for slot in entry.slots):
        offload.mark_offloaded(slot.module, streaming)
    return homes


def _take_over(
    entry: OffloadedTensor,
    home: Home | None,
    formats: Mapping[Tensor, Format],
    device: torch.device,
    replaced: dict[Tensor, Tensor],
) -> None:
    """Put an offloaded tensor's values into `home`, or on the device."""
    like = entry.slots[0].tensor
    if entry.kept is not None:
        tensor = replaced.get(entry.kept, entry.kept)
    else:
        if home is None and (format := formats.get(like, Format())).bits == 8:
            home = OnDevice(format, like.detach(), device)
        if home is not None:
            home.overwrite(entry.read())
        tensor = entry.read().to(device, copy=True) if home is None else HeldWeight(home)
        tensor = nn.Parameter(tensor, like.requires_grad) if isinstance(like, nn.Parameter) else tensor
    for slot in entry.slots:
        replaced[slot.tensor] = tensor
        compat.set_tensor(slot.module, slot.attribute, tensor)


class _Streaming:
    """Unlike plain offloaded weights, held ones are never handed back to accelerate, which could not read them."""

    def __init__(self, fetcher: Fetcher) -> None:
        self._fetcher, self._users = fetcher, 0
        self.tensors: dict[Any, Tensor] = {}

    @contextmanager
    def streaming_weights(self) -> Iterator[None]:
        self._users += 1
        try:
            with heap.tensors_mapped() if self._fetcher.link.device.type == "cpu" else nullcontext():
                yield
        finally:
            self._users -= 1
            if not self._users:
                self._fetcher.empty()


def _make_saveable(model: nn.Module) -> None:
    for module in model.modules():
        if any(isinstance(weight, HeldWeight) for weight in module.parameters(recurse=False)):
            module.register_state_dict_post_hook(_unpack_in_state_dict)
        if hasattr(module, "save_pretrained") and hasattr(module, "config") and is_held(module):
            patches.save_by_block(module, partial(save_pretrained, module))


def _unpack_in_state_dict(module: nn.Module, state_dict: dict[str, Any], prefix: str, _: Any) -> None:
    for name, _ in module.named_parameters(recurse=False, remove_duplicate=False):
        if isinstance(weight := state_dict.get(prefix + name), HeldWeight) and not isinstance(weight, nn.Parameter):
            state_dict[prefix + name] = weight.home.read()
