"""Which modules get a lean forward."""

from collections import Counter
from contextlib import ExitStack

from torch import nn

from flora_hf.lean.attention import LeanAttention
from flora_hf.lean.checking import LeanModule, StaysStock
from flora_hf.lean.dropout import LeanDropout, closing_dropouts
from flora_hf.lean.gelu import LeanGelu
from flora_hf.lean.mlp import LeanMlp
from flora_hf.lean.norm import LeanNorm

LEAN_LAYERS: tuple[type[LeanModule], ...] = (LeanNorm, LeanMlp, LeanGelu, LeanAttention)


def make_lean(model: nn.Module, undo: ExitStack) -> str:
    """Returns what became lean, and what stayed stock and why, for the start-up line."""
    lean: Counter[str] = Counter()
    stock: Counter[str] = Counter()
    warned: set[str] = set()
    dropouts = closing_dropouts(model)
    for module in model.modules():
        kinds = (LeanDropout,) if module in dropouts else LEAN_LAYERS
        if kind := next((kind for kind in kinds if kind.resembles(module)), None):
            try:
                undo.callback(kind(module, warned).remove)
                lean[kind.noun] += 1
            except StaysStock as reason:
                stock[f"{type(module).__name__} ({reason})"] += 1
    made = ", ".join(f"{count} {noun}{'s' * (count > 1)}" for noun, count in lean.items())
    left = ", ".join(f"{count} {name}" for name, count in stock.items())
    return f"Lean: {made or 'no module'}." + (f" Stock: {left}." if left else "")
