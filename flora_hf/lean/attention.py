"""Lean attention. A layer runs its own forward, and only the function that it looks up for attention is replaced."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from transformers.integrations.sdpa_attention import create_position_bias_mask, sdpa_attention_forward

from flora_hf.compat import patches
from flora_hf.compat.modules import attention_implementation
from flora_hf.lean import cpu_attention, grouped_heads
from flora_hf.lean.checking import LeanModule
from flora_hf.lean.mlp import LONG_ROW
from flora_hf.lean.precision import product_dtype
from flora_hf.lean.rotary import fusing_rotary, rotary_file


class AttentionOverride(LeanModule):
    """Has the layer call `attend(function, query, key, value, mask, ...)`, and fuses its rotation."""

    def __init__(self, module: nn.Module, warned: set[str]) -> None:
        super().__init__(module, warned)
        self._rotary_file = rotary_file(module)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or not self.active:
            return self.original(*args, **kwargs)
        with patches.wrap_attention(self._attend_if_own), fusing_rotary(self._rotary_file, (*args, *kwargs.values())):
            return self.original(*args, **kwargs)

    def _attend_if_own(self, function: Callable[..., Any], module: nn.Module, *args: Any, **options: Any) -> Any:
        if len(args) == 3 and "attention_mask" in options:
            args += (options.pop("attention_mask"),)
        is_usual = module is self.module and len(args) == 4 and all(part.ndim == 4 for part in args[:3])
        result = self.attend(function, *args, **options) if is_usual else None
        return function(module, *args, **options) if result is None else (result, None)

    def attend(self, function: Any, query: Tensor, key: Tensor, value: Tensor, mask: Any, **options: Any) -> Any:
        """Return the output as (batch, tokens, heads, width), or None where `function` needs no more memory."""
        raise NotImplementedError


class LeanAttention(AttentionOverride):
    """Saves memory in `sdpa` with grouped-query attention, or with dropout on the CPU."""

    noun = "attention layer"

    @classmethod
    def covers(cls, module: nn.Module) -> bool:
        implementation = attention_implementation(module)
        if implementation == "eager" or not (
            hasattr(module, "is_causal") and cls.runs_forward_of(type(module), module)
        ):
            return False
        is_on_cpu = all(weight.device.type == "cpu" for weight in module.parameters())
        may_save = implementation == "sdpa" and (_is_grouped(module) or is_on_cpu)
        return may_save or (not is_on_cpu and rotary_file(module) is not None)

    def attend(self, function: Any, query: Tensor, key: Tensor, value: Tensor, mask: Any, **options: Any) -> Any:
        is_grouped, dropout = _is_grouped(self.module) and key.shape[1] < query.shape[1], options.get("dropout", 0.0)
        drops_on_cpu = query.is_cpu and 0 < dropout < 1
        # Evaluation saves no activations, but on long sequences it must still avoid the kernel that forms all scores.
        may_save = (is_grouped or drops_on_cpu) and (self.module.training or query.shape[2] > LONG_ROW)
        is_causal = options.get("is_causal")
        is_causal = mask is None and bool(self.module.is_causal if is_causal is None else is_causal)
        is_plain = function is sdpa_attention_forward and options.get("softcap") is None and query.shape[2] > 1
        has_cache = is_causal and key.shape[2] != query.shape[2]
        if not (may_save and is_plain and (query.is_cpu or query.is_cuda)) or has_cache:
            return None
        if (bias := options.get("position_bias")) is not None:
            mask, is_causal = create_position_bias_mask(bias, mask, is_causal, query, key), False
        kernel: Any = cpu_attention.attend if drops_on_cpu else nn.functional.scaled_dot_product_attention
        own = {"attn_mask": mask, "dropout_p": dropout, "is_causal": is_causal, "scale": options.get("scaling")}
        query, key, value = (part.to(product_dtype(part, part.device.type)) for part in (query, key, value))
        if not is_grouped:
            output = kernel(query, key, value, **own)
        elif grouped_heads.kernel_takes_groups(query, key, value, mask, dropout, is_causal):
            output = nn.functional.scaled_dot_product_attention(query, key, value, enable_gqa=True, **own)
        else:
            output = grouped_heads.attend_repeated(kernel, query, key, value, **own)
        return output.transpose(1, 2).contiguous()


def _is_grouped(module: nn.Module) -> bool:
    groups = getattr(module, "num_key_value_groups", 1)
    return isinstance(groups, int) and groups > 1
