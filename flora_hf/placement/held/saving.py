"""`save_pretrained` for a model with held weights, which never holds more than a few blocks of them unpacked."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

from flora_hf.compat.transformers import names_not_saved, saves_in_this_process, under_stored_names
from flora_hf.placement.held.checkpoint import SHARD_BYTES, delete_held_files, ordinary, write_checkpoint
from flora_hf.placement.held.weight import HeldWeight
from flora_hf.placement.offload import heap
from flora_hf.placement.shards import shards_of, write_shards

_is_checkpoint = ContextVar("is_checkpoint", default=False)


@contextmanager
def saving_checkpoint() -> Iterator[None]:
    """Inside, `save_pretrained` writes the held weights as they are, so that a run can resume to the same bits."""
    token = _is_checkpoint.set(True)
    try:
        yield
    finally:
        _is_checkpoint.reset(token)


@heap.tensors_mapped()
def save_pretrained(
    model: Any, original: Callable[..., None], save_directory: Any, is_main_process: bool = True, **options: Any
) -> None:
    given = options.pop("state_dict", None)
    if options.get("push_to_hub") or options.get("variant"):  # only transformers' own code does these
        return original(save_directory, is_main_process, state_dict=given, **options)
    original(save_directory, is_main_process, state_dict={}, **options)  # the configs
    if not saves_in_this_process(model, is_main_process):
        return None
    heap.trim()
    own, folder = model.state_dict(keep_vars=True), Path(save_directory)
    left_out = names_not_saved(model, own)
    weights = {name: weight for name, weight in (own if given is None else given).items() if name not in left_out}
    shards = shards_of(model, {name: weight.nbytes for name, weight in weights.items() if name in own}, SHARD_BYTES)
    others = {name: weight for name, weight in weights.items() if name not in own}
    shards += [list(others)] if others else []
    if _is_checkpoint.get():
        return write_checkpoint(weights, shards, folder)
    delete_held_files(folder)
    homes = {name: weight.home for name, weight in weights.items() if isinstance(weight, HeldWeight)}
    made = ({name: ordinary(homes.get(name, weights[name]), folder) for name in shard} for shard in shards)
    converts = options.get("save_original_format", True)
    return write_shards(map(partial(under_stored_names, model), made) if converts else made, len(shards), folder)
