"""What torch, transformers and accelerate keep on a module."""

import re
from typing import Any

from torch import nn

_WRAPPERS = re.compile(r"(_orig_mod|_checkpoint_wrapped_module)\.")


def plain_name(name: str) -> str:
    """A weight's name without the parts that compiling and checkpointing add."""
    return _WRAPPERS.sub("", name)


def own_weight(module: nn.Module) -> Any:
    """The parameter `weight`, if any, without running a property or a parametrization."""
    return module._parameters.get("weight")


def forward_slot(module: nn.Module) -> str:
    """With a device map, accelerate owns `forward` and calls the module's own from another attribute."""
    return "_old_forward" if hasattr(module, "_hf_hook") and hasattr(module, "_old_forward") else "forward"


def attention_implementation(module: nn.Module) -> str | None:
    return getattr(getattr(module, "config", None), "_attn_implementation", None)
