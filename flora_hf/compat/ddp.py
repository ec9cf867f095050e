"""DistributedDataParallel: its reducer, and finding its instances."""

import gc
import sys
import traceback
from typing import Any

from torch.nn.parallel import DistributedDataParallel


def set_ignored(wrapper: DistributedDataParallel, names: set[str]) -> None:
    """Make `wrapper` keep buckets for all weights but those named. It may still be under construction."""
    wrapper.parameters_to_ignore = names
    if not hasattr(wrapper, "reducer"):
        return
    wrapper._remove_autograd_hooks()
    del wrapper.reducer
    weights, sparse = wrapper._build_params_for_reducer()
    wrapper._ddp_init_helper(weights, sparse, wrapper._build_debug_param_to_name_mapping(weights), wrapper.static_graph)
    if wrapper.static_graph:
        wrapper.reducer._set_static_graph()


def existing_wrappers() -> list[DistributedDataParallel]:
    """All that are fully built. A module does not know its wrapper, and Lightning does not hand it to the optimizer."""
    gc.collect()
    objects = gc.get_objects()
    if gc.get_freeze_count():
        objects = _with_frozen(objects)
    return [item for item in objects if issubclass(type(item), DistributedDataParallel) and hasattr(item, "reducer")]


def _with_frozen(objects: list[Any]) -> list[Any]:
    """`gc.get_objects()` leaves out what `gc.freeze()` froze. This reaches it from the modules and the running code."""
    frames = [frame for top in sys._current_frames().values() for frame, _ in traceback.walk_stack(top)]
    reached = [sys.modules, *objects, *(frame.f_locals for frame in frames if frame.f_globals is not globals())]
    found: dict[int, Any] = {}
    while newest := {id(item): item for item in reached if id(item) not in found}:
        found |= newest
        reached = [*filter(gc.is_tracked, gc.get_referents(*newest.values()))]
    return [*found.values()]
