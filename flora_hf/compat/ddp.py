"""DistributedDataParallel: its reducer, and finding its instances."""

import gc
import sys
import traceback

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
    found = {id(item): item for item in gc.get_objects()}
    if gc.get_freeze_count():  # `get_objects` leaves out what `gc.freeze()` froze, so follow references to reach that
        newest = [sys.modules, *found.values()]
        for frame in sys._current_frames().values():
            newest += [
                caller.f_locals for caller, _ in traceback.walk_stack(frame) if caller.f_globals is not globals()
            ]
        while newest:
            found |= {id(item): item for item in newest}
            newest = [item for item in gc.get_referents(*newest) if gc.is_tracked(item) and id(item) not in found]
    wrappers = [item for item in found.values() if issubclass(type(item), DistributedDataParallel)]
    return [wrapper for wrapper in wrappers if hasattr(wrapper, "reducer")]
