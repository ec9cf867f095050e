"""Which modules get a lean forward."""

from contextlib import ExitStack

from torch import nn

from flora_hf.lean.attention import LeanAttention
from flora_hf.lean.gelu import LeanGelu
from flora_hf.takeover import Takeover

LEAN_LAYERS: tuple[type[Takeover], ...] = (LeanGelu, LeanAttention)


def make_lean(model: nn.Module, undo: ExitStack) -> None:
    for module in model.modules():
        if lean := next((kind for kind in LEAN_LAYERS if kind.covers(module)), None):
            undo.callback(lean(module).remove)
