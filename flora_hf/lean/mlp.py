"""Lean gated MLPs, which compute down(activation(gate(x)) · up(x)).

They save only the outputs of gate and up. On long sequences they run a tile of tokens at a time, and save only x. The
linear layers are still called as modules, so sketches, adapters and offloading work as in the original forward.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flora_hf.compat.probing import has_hooks, twin_of
from flora_hf.compat.recomputation import in_checkpoint
from flora_hf.lean.checking import LeanModule, UnsupportedModule, agree, behaviour, examined, probe
from flora_hf.lean.gate import ACTIVATIONS, Activation, gated
from flora_hf.lean.tiles import in_tiles

# Without activation checkpointing, tiles cost two more products, so only sequences longer than this are tiled.
LONG_ROW = 1024
# A tile has as many tokens as the model is wide, within these bounds: enough to be bound by compute, not memory.
TILE_TOKENS = (512, 1024)


class MlpForm(NamedTuple):
    """The names of an MLP's layers. If `gate` and `up` are one layer, `gate_half` says which half is the gate."""

    gate: str
    up: str
    down: str
    gate_half: int = 0


class LeanMlp(LeanModule):
    """Replaces the forward of a gated MLP, which it recognises by what it computes and not by its class."""

    noun = "gated MLP"

    @classmethod
    def resembles(cls, module: nn.Module) -> bool:
        is_attention = hasattr(module, "is_causal") or "attention" in type(module).__name__.lower()
        return not is_attention and any(_forms(_linear_layers(module)))

    def __init__(self, module: nn.Module, warned: set[str]) -> None:
        self.form, self.activation = examined(module, _find_form, "not a plain gated MLP")
        self._others = [part for name, part in module.named_children() if name not in self.form]
        super().__init__(module, warned)

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        if len(args) != 1 or kwargs or self.must_use_original(args[0]):
            return self.original(*args, **kwargs)
        (inputs,) = args
        count = self._tile_count(inputs)
        if count == 1 and not torch.is_grad_enabled():
            return self.original(inputs)
        # Dropout may have been turned on since the check.
        is_as_checked = not any(has_hooks(part) or getattr(part, "p", 0) for part in self._others)
        if not is_as_checked or (count > 1 and self._has_inner_hooks()):
            self.warn_once(
                f"A part of {type(self.module).__name__} has a hook or dropout, so FLORA cannot run it in tiles. "
                "It keeps its activations for entire sequences, which about doubles what a block keeps."
            )
            return self._compute(inputs) if is_as_checked else self.original(inputs)
        return in_tiles(self._compute, inputs, count) if count > 1 else self._compute(inputs)

    def _compute(self, inputs: Tensor) -> Tensor:
        form, module = self.form, self.module
        if form.gate == form.up:
            gate, up = _halves(getattr(module, form.gate)(inputs), form)
        else:
            gate, up = getattr(module, form.gate)(inputs), getattr(module, form.up)(inputs)
        hidden = gated(gate, up, self.activation)
        del gate, up
        return getattr(module, form.down)(hidden)

    def _tile_count(self, inputs: Tensor) -> int:
        tokens, sequence = inputs.shape[:-1].numel(), max(inputs.shape[-2:-1], default=1)
        if not (self.may_tile and is_long(tokens, sequence, in_checkpoint()) and self.can_recompute()):
            return 1
        return -(-tokens // min(max(inputs.shape[-1], TILE_TOKENS[0]), TILE_TOKENS[1]))

    def _has_inner_hooks(self) -> bool:
        """Whether a submodule has a hook, which would see tiles, and each of them twice."""
        return any(has_hooks(part) for part in self.module.modules() if part is not self.module)


def is_long(tokens: int, sequence: int, is_checkpointed: bool) -> bool:
    """Whether a micro-batch of `tokens`, in sequences of the given length, is worth running in tiles."""
    return tokens > TILE_TOKENS[0] and (sequence > LONG_ROW or is_checkpointed)


def _halves(both: Tensor, form: MlpForm) -> tuple[Tensor, Tensor]:
    halves = both.chunk(2, -1)
    return halves[form.gate_half], halves[1 - form.gate_half]


def _linear_layers(module: nn.Module) -> dict[str, tuple[int, int]]:
    """Return (in_features, out_features) of each child that has them, as adapters and quantized layers do too."""
    widths = {
        name: (getattr(part, "in_features", None), getattr(part, "out_features", None))
        for name, part in module.named_children()
    }
    return {name: (a, b) for name, (a, b) in widths.items() if isinstance(a, int) and isinstance(b, int)}


def _forms(layers: dict[str, tuple[int, int]]) -> Iterator[MlpForm]:
    """Yield each assignment of the layers to gate, up and down that their widths allow."""
    if len(layers) == 3:
        for gate, up, down in itertools.permutations(layers):
            if layers[gate] == layers[up] and layers[up][1] == layers[down][0]:
                yield MlpForm(gate, up, down)
    elif len(layers) == 2:
        for both, down in itertools.permutations(layers):
            if layers[both] == (layers[down][1], 2 * layers[down][0]):
                yield from (MlpForm(both, both, down, half) for half in (0, 1))


class _RecordingLayer(nn.Module):
    """Replaces a linear layer during the check. It returns fixed random values, and records its inputs."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.output = probe(width).requires_grad_()
        self.inputs: list[Tensor] = []

    def forward(self, inputs: Tensor) -> Tensor:
        self.inputs.append(inputs)
        return self.output.clone()


def _find_form(module: nn.Module) -> tuple[MlpForm, Activation] | None:
    """Run a copy of `module` with recording layers, to find which layer is which, and the activation."""
    layers = _linear_layers(module)
    others = {name: part for name, part in module.named_children() if name not in layers}
    if any(name.partition(".")[0] not in layers for name, _ in module.named_parameters()):
        raise UnsupportedModule("it has weights beside its linear layers")
    if any(isinstance(part, nn.Dropout) and part.p for part in others.values()):
        raise UnsupportedModule("it has dropout")
    recorders = {name: _RecordingLayer(outputs) for name, (_, outputs) in layers.items()}
    copies = {name: twin_of(part, dict(part.named_children())) for name, part in others.items()}
    forms = list(_forms(layers))
    inputs = probe(layers[forms[0].gate][0]).requires_grad_()
    outputs = twin_of(module, copies | recorders).forward(inputs)
    if not isinstance(outputs, Tensor) or any(len(layer.inputs) != 1 for layer in recorders.values()):
        return None
    for form in forms:
        gate, up, down = (recorders[name] for name in form[:3])
        if not (gate.inputs[0] is up.inputs[0] is inputs and _is_unchanged(outputs, down.output)):
            continue
        leaves = [gate.output] if gate is up else [gate.output, up.output]
        own = behaviour(down.inputs[0], leaves)
        for activation in ACTIVATIONS:
            gates, ups = _halves(gate.output, form) if gate is up else leaves
            if agree(behaviour(activation.forward(gates) * ups, leaves), own):
                return form, activation
    return None


def _is_unchanged(result: Tensor, source: Tensor) -> bool:
    """Whether `result` has the value and the gradient of `source`."""
    return torch.equal(result, source) and agree(behaviour(result, [source]), behaviour(source.clone(), [source]))
