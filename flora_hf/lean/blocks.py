"""What a block is: a member of an outermost list of layers. Offloading, the planner and the export work by blocks."""

from collections.abc import Iterator

from torch import nn


def stacks_of(module: nn.Module) -> Iterator[nn.ModuleList]:
    """The lists that hold the blocks."""
    for child in module.children():
        yield from [child] if _is_stack(child) else stacks_of(child)  # type: ignore[misc]


def block_of(model: nn.Module, path: str) -> tuple[str, bool]:
    """The path of the block that holds the module at `path`, and True. Or `path` itself and False, if none does."""
    parts = path.split(".") if path else []
    for length in range(1, len(parts)):
        if _is_stack(model.get_submodule(".".join(parts[:length]))):
            return ".".join(parts[: length + 1]), True
    return path, False


def _is_stack(module: nn.Module) -> bool:
    return isinstance(module, nn.ModuleList) and all([*block.children()] for block in module)
