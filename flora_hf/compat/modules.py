"""What torch, transformers and accelerate keep on a module."""

import inspect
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


def looks_up_attention(module: nn.Module) -> bool:
    """Such a layer works with every implementation, and so does not need the attention weights."""
    code = getattr(inspect.unwrap(type(module).forward), "__code__", None)
    return "ALL_ATTENTION_FUNCTIONS" in getattr(code, "co_names", ())


def wants_attention_weights(module: nn.Module, options: dict[str, Any]) -> bool:
    """Whether the model's caller or a hook may read them. transformers' own hooks read them only when asked."""
    libraries = {str(getattr(hook, "__module__", "")).partition(".")[0] for hook in module._forward_hooks.values()}
    is_asked = options.get("output_attentions", getattr(module.config, "output_attentions", False))
    return bool(is_asked or libraries - {"transformers"})
