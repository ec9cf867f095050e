"""Gated MLPs: down(activation(gate(x)) · up(x)). They keep gate and up, or, in tiles, nothing but x.

The linear layers are called as modules, so sketches, adapters and offloading work as they do in the stock forward.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flora_hf.compat.probing import has_hooks, twin_of
from flora_hf.compat.recomputation import in_checkpoint
from flora_hf.lean.checking import LeanModule, StaysStock, agree, behaviour, examined, probe
from flora_hf.lean.gate import ACTIVATIONS, Activation, gated
from flora_hf.lean.tiles import in_tiles

# Outside a checkpoint, tiles cost two more products, which only rows longer than this are asked to pay.
LONG_ROW = 1024
# A tile has as many tokens as the model is wide, within these bounds: enough to hide the reading of the weights.
TILE_TOKENS = (512, 1024)


class Form(NamedTuple):
    """The names of the layers. If `gate` and `up` are the same layer, `gate_half` is the half of it that gates."""

    gate: str
    up: str
    down: str
    gate_half: int = 0


class LeanMlp(LeanModule):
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
        if len(args) != 1 or kwargs or self.stands_back(args[0]):
            return self.original(*args, **kwargs)
        (inputs,) = args
        count = self._tile_count(inputs)
        if count == 1 and not torch.is_grad_enabled():
            return self.original(inputs)
        # Dropout may have been turned on since the check.
        is_as_checked = not any(has_hooks(part) or getattr(part, "p", 0) for part in self._others)
        if not is_as_checked or (count > 1 and self._is_watched()):
            self.warn_once(
                f"A part of {type(self.module).__name__} has a hook or dropout, so FLORA cannot run it in tiles. "
                "It keeps its activations for whole rows, which about doubles what a block keeps."
            )
            return self._whole(inputs) if is_as_checked else self.original(inputs)
        return in_tiles(self._whole, inputs, count) if count > 1 else self._whole(inputs)

    def _whole(self, inputs: Tensor) -> Tensor:
        form, module = self.form, self.module
        if form.gate == form.up:
            gate, up = _halves(getattr(module, form.gate)(inputs), form)
        else:
            gate, up = getattr(module, form.gate)(inputs), getattr(module, form.up)(inputs)
        hidden = gated(gate, up, self.activation)
        del gate, up
        return getattr(module, form.down)(hidden)

    def _tile_count(self, inputs: Tensor) -> int:
        tokens = inputs.shape[:-1].numel()
        if tokens <= TILE_TOKENS[0] or (inputs.shape[-2] <= LONG_ROW and not in_checkpoint()):
            return 1
        # `functional_call` lends its weights for the forward pass only, so no tile could run again.
        if not all(isinstance(weight, nn.Parameter) for weight in self.module.parameters()):
            return 1
        return -(-tokens // min(max(inputs.shape[-1], TILE_TOKENS[0]), TILE_TOKENS[1]))

    def _is_watched(self) -> bool:
        """A hook would see tiles, and each of them twice."""
        return any(has_hooks(part) for part in self.module.modules() if part is not self.module)


def _halves(both: Tensor, form: Form) -> tuple[Tensor, Tensor]:
    halves = both.chunk(2, -1)
    return halves[form.gate_half], halves[1 - form.gate_half]


def _linear_layers(module: nn.Module) -> dict[str, tuple[int, int]]:
    """The widths of each one's inputs and outputs. Adapters and quantized layers state them too."""
    widths = {
        name: (getattr(part, "in_features", None), getattr(part, "out_features", None))
        for name, part in module.named_children()
    }
    return {name: (a, b) for name, (a, b) in widths.items() if isinstance(a, int) and isinstance(b, int)}


def _forms(layers: dict[str, tuple[int, int]]) -> Iterator[Form]:
    """The roles that the widths allow."""
    if len(layers) == 3:
        for gate, up, down in itertools.permutations(layers):
            if layers[gate] == layers[up] and layers[up][1] == layers[down][0]:
                yield Form(gate, up, down)
    elif len(layers) == 2:
        for both, down in itertools.permutations(layers):
            if layers[both] == (layers[down][1], 2 * layers[down][0]):
                yield from (Form(both, both, down, half) for half in (0, 1))


class _StandIn(nn.Module):
    """Answers with fixed values, and notes what it was given."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.answer = probe(width).requires_grad_()
        self.given: list[Tensor] = []

    def forward(self, inputs: Tensor) -> Tensor:
        self.given.append(inputs)
        return self.answer.clone()


def _find_form(module: nn.Module) -> tuple[Form, Activation] | None:
    layers = _linear_layers(module)
    others = {name: part for name, part in module.named_children() if name not in layers}
    if any(name.partition(".")[0] not in layers for name, _ in module.named_parameters()):
        raise StaysStock("it has weights beside its linear layers")
    if any(isinstance(part, nn.Dropout) and part.p for part in others.values()):
        raise StaysStock("it has dropout")
    stand_ins = {name: _StandIn(outputs) for name, (_, outputs) in layers.items()}
    twin = twin_of(
        module, {name: twin_of(part, dict(part.named_children())) for name, part in others.items()} | stand_ins
    )
    forms = list(_forms(layers))
    inputs = probe(layers[forms[0].gate][0]).requires_grad_()
    outputs = twin.forward(inputs)
    if not isinstance(outputs, Tensor) or any(len(layer.given) != 1 for layer in stand_ins.values()):
        return None
    for form in forms:
        gate, up, down = (stand_ins[name] for name in form[:3])
        if not (gate.given[0] is up.given[0] is inputs and _passes_on(outputs, down.answer)):
            continue
        leaves = [gate.answer] if gate is up else [gate.answer, up.answer]
        own = behaviour(down.given[0], leaves)
        for activation in ACTIVATIONS:
            gates, ups = _halves(gate.answer, form) if gate is up else leaves
            if agree(behaviour(activation.forward(gates) * ups, leaves), own):
                return form, activation
    return None


def _passes_on(outputs: Tensor, answer: Tensor) -> bool:
    return torch.equal(outputs, answer) and agree(behaviour(outputs, [answer]), behaviour(answer.clone(), [answer]))
