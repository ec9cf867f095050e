"""Lean attention. A layer runs its own forward, and only its calls to `scaled_dot_product_attention` are replaced."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from flora_hf.compat.modules import attention_implementation
from flora_hf.lean import cpu_attention, grouped_heads
from flora_hf.lean.checking import LeanModule
from flora_hf.lean.mlp import LONG_ROW
from flora_hf.lean.precision import product_dtype
from flora_hf.lean.rotary import fusing_rotary, rotary_file

_ATTEND = nn.functional.scaled_dot_product_attention


class LeanAttention(LeanModule):
    """Saves memory in an attention layer with grouped-query attention or dropout on the CPU, and fuses its rotation."""

    noun = "attention layer"

    def __init__(self, module: nn.Module, warned: set[str]) -> None:
        super().__init__(module, warned)
        self._rotary_file = rotary_file(module)
        # Intercepting costs time, so it is skipped in each situation in which it once saved nothing.
        self._nothing_to_save: set[tuple[bool, ...]] = set()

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

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or not self.active:
            return self.original(*args, **kwargs)
        tensors = [part for part in (*args, *kwargs.values()) if isinstance(part, Tensor)]
        with fusing_rotary(self._rotary_file, tensors):
            return self._run(tensors, args, kwargs)

    def _run(self, tensors: list[Tensor], args: Any, kwargs: dict[str, Any]) -> Any:
        has_mask = any(part.ndim == 4 for part in tensors)
        situation = self.module.training, has_mask, torch.is_autocast_enabled("cuda")
        # Evaluation saves no activations, but on long sequences it must still avoid the kernel that forms all scores.
        may_save = self.module.training or any(part.ndim == 3 and part.shape[1] > LONG_ROW for part in tensors)
        if not may_save or situation in self._nothing_to_save:
            return self.original(*args, **kwargs)
        with _Interception() as interception:
            outputs = self.original(*args, **kwargs)
        if not interception.saved_memory:
            self._nothing_to_save.add(situation)
        return outputs


def _is_grouped(module: nn.Module) -> bool:
    groups = getattr(module, "num_key_value_groups", 1)
    return isinstance(groups, int) and groups > 1


class _Interception(TorchFunctionMode):
    """Sends each call to `scaled_dot_product_attention` to the implementation that keeps the least memory."""

    def __init__(self) -> None:
        super().__init__()
        self.saved_memory = False
        self._repeats = grouped_heads.RepeatTracker()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is _ATTEND and len(args) == 3 and args[0].ndim == 4 and (args[0].is_cpu or args[0].is_cuda):
            return self._attend_in_groups(*args, **(kwargs or {}))
        result = func(*args, **(kwargs or {}))
        self._repeats.record(func, args, result)
        return result

    def _attend_in_groups(
        self, query: Tensor, key: Tensor, value: Tensor, enable_gqa: bool = False, **options: Any
    ) -> Tensor:
        if sources := self._repeats.take_sources(key, value):
            self.saved_memory, (key, value) = True, sources
        elif not enable_gqa or key.shape[1] == query.shape[1]:
            return self._attend(query, key, value, **options)
        query, key, value = (part.to(product_dtype(part, part.device.type)) for part in (query, key, value))
        mask, dropout, is_causal = options.get("attn_mask"), options.get("dropout_p", 0.0), options.get("is_causal")
        if grouped_heads.kernel_takes_groups(query, key, value, mask, dropout, bool(is_causal)):
            return _ATTEND(query, key, value, enable_gqa=True, **options)
        self.saved_memory = True
        return grouped_heads.attend_repeated(self._attend, query, key, value, **options)

    def _attend(self, query: Tensor, key: Tensor, value: Tensor, **options: Any) -> Tensor:
        if query.is_cpu and 0 < options.get("dropout_p", 0) < 1:
            self.saved_memory = True
            return cpu_attention.attend(query, key, value, **options)
        return _ATTEND(query, key, value, **options)
