"""The reducer of DistributedDataParallel."""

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
