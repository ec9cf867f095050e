"""Lean recurrent layers, such as the gated delta rule and Mamba 2, for when no kernel of theirs is installed.

Their reference code saves dozens of tensors in fp32. Here it runs on a segment of the row at a time, from the state
that the segment before left, and again in the backward pass. So it saves only its inputs and a few states.
"""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import saved_tensors_hooks

from flora_hf.compat import patches
from flora_hf.compat.probing import unobserved
from flora_hf.compat.recomputation import in_checkpoint
from flora_hf.compat.tensors import FakeTensor
from flora_hf.lean.checking import LeanModule
from flora_hf.lean.pieces import Pieces, is_close, sample_like

SEGMENT_TOKENS = 512  # a multiple of every model's own chunk size
_SAMPLE_TOKENS = 8


class _Scan(NamedTuple):
    """A function over a sequence that can start from a given state, and return the one that it ends in."""

    signature: inspect.Signature
    initial_state: str  # the names of those two arguments
    returns_state: str


class LeanRecurrent(LeanModule):
    """Replaces the scans that a recurrent layer calls. Such a layer has a short convolution before its scan."""

    noun = "recurrent layer"

    def __init__(self, module: nn.Module, warned: set[str]) -> None:
        super().__init__(module, warned)
        self._file = sys.modules[type(module).__module__]
        self._uses_segments: dict[Any, bool] = {}

    @classmethod
    def covers(cls, module: nn.Module) -> bool:
        has_convolution = any(isinstance(part, nn.Conv1d) and part.groups > 1 for part in module.children())
        file = sys.modules.get(type(module).__module__)
        return has_convolution and bool(file and scans_in(file)) and cls.runs_forward_of(type(module), module)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or not self.active:
            return self.original(*args, **kwargs)
        with patches.wrap_model_functions(self._file, scans_in(self._file), self._scan):
            return self.original(*args, **kwargs)

    def _scan(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        scan = _as_scan(function)
        assert scan is not None
        given = dict(zip(scan.signature.parameters, args, strict=False)) | kwargs
        first = next(iter(given.values()))
        is_saved = torch.is_grad_enabled() and not in_checkpoint()
        is_packed = any(given.get(name) is not None for name in ("cu_seqlens", "seq_idx"))
        if is_packed or not (is_saved or first.shape[1] > SEGMENT_TOKENS) or not self.can_recompute():
            return function(*args, **kwargs)
        if (key := (function, first.device)) not in self._uses_segments and not isinstance(first, FakeTensor):
            self._uses_segments[key] = self._examine(function, scan, given)
        if not self._uses_segments.get(key, True):
            return function(*args, **kwargs)
        return _in_segments(function, scan, given, SEGMENT_TOKENS)

    def _examine(self, function: Callable[..., Any], scan: _Scan, given: dict[str, Any]) -> bool:
        """Run `function` on a few tokens, to learn whether it is a kernel, and whether segments give its result."""
        name = type(self.module).__name__
        # The function is arbitrary code. Our hooks keep what it saves from an enclosing checkpoint.
        with suppress(Exception), unobserved(), saved_tensors_hooks(Tensor.detach, Tensor.detach):
            sample = {
                key: sample_like(given[key], 1, _SAMPLE_TOKENS).requires_grad_() for key in _sequences(scan, given)
            }
            at_once = _output(function(**given | sample))
            if isinstance(at_once.grad_fn, BackwardCFunction):
                return False
            with torch.no_grad():
                pieced = _output(_in_segments(function, scan, given | sample, _SAMPLE_TOKENS // 2))
            if is_close(pieced, at_once):
                self.warn_once(
                    f"{name} runs its reference code, which is slow. On an NVIDIA GPU it uses a kernel if one is "
                    "installed: flash-linear-attention for the delta rule, or mamba-ssm for Mamba."
                )
                return True
        self.warn_once(f"FLORA cannot run {name} in segments, so it keeps all that it computes for the backward pass.")
        return False


class LeanGatedNorm(LeanModule):
    """Recomputes the norm that follows a scan, which would save several copies of its two inputs in fp32."""

    noun = "gated norm"

    @classmethod
    def covers(cls, module: nn.Module) -> bool:
        if any(module.children()) or any(weight.ndim > 1 for weight in module.parameters()) or [*module.buffers()]:
            return False
        takes_gate = [*inspect.signature(type(module).forward).parameters][2:] == ["gate"]
        return takes_gate and cls.runs_forward_of(type(module), module)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if len(args) != 2 or kwargs or self.must_use_original(args[0]) or in_checkpoint() or not self.can_recompute():
            return self.original(*args, **kwargs)
        return Pieces(1).run(self.original, *args)


def _in_segments(function: Callable[..., Any], scan: _Scan, given: dict[str, Any], size: int) -> Any:
    names = _sequences(scan, given)
    others = given | dict.fromkeys(names)  # the backward pass keeps these, so they must not hold the entire row

    def segment(options: dict[str, Any], *inputs: Tensor | None) -> Any:
        return function(**others | options | dict(zip([*names, scan.initial_state], inputs, strict=True)))

    *earlier, last = zip(*(given[name].split(size, 1) for name in names), strict=True)
    pieces, outputs, state = Pieces(len(earlier) + 1), [], given.get(scan.initial_state)
    for parts in earlier:
        output, state = pieces.run(partial(segment, {scan.returns_state: True}), *parts, state)
        outputs.append(output)
    result = pieces.run(partial(segment, {}), *last, state)  # in the form that the caller asked for
    joined = torch.cat([*outputs, _output(result)], 1) if outputs else _output(result)
    return joined if isinstance(result, Tensor) else (joined, *result[1:])


def _output(result: Any) -> Tensor:
    return result if isinstance(result, Tensor) else result[0]


def _sequences(scan: _Scan, given: dict[str, Any]) -> list[str]:
    """The arguments that have an entry for each token, as (batch, tokens, ...)."""
    tensors = {name: value for name, value in given.items() if isinstance(value, Tensor) and value.ndim > 2}
    tokens = next(iter(tensors.values())).shape[:2]
    return [name for name, value in tensors.items() if value.shape[:2] == tokens and name != scan.initial_state]


@cache
def scans_in(file: ModuleType) -> list[str]:
    """The names of the scans in a modeling file."""
    return [name for name, value in vars(file).items() if _as_scan(value)]


def _as_scan(function: Any) -> _Scan | None:
    function = patches.unwrapped(function)
    function = function.forward if isinstance(function, nn.Module) else function  # as the `kernels` package wraps it
    if not (inspect.isfunction(function) or inspect.ismethod(function)):
        return None
    signature = inspect.signature(function)
    initial = next((name for name in signature.parameters if name.startswith("initial_state")), None)
    final = next((name for name in signature.parameters if "final_state" in name), None)
    # A function that also convolves or projects carries more from token to token than that state.
    is_only_scan = not any("weight" in name for name in signature.parameters)
    return _Scan(signature, initial, final) if initial and final and is_only_scan else None
