"""Which modules get a lean forward."""

from collections import Counter
from contextlib import ExitStack

from torch import nn

from flora_hf.compat.modules import forward_slot
from flora_hf.compat.patches import call_after_kernels_change
from flora_hf.lean.attention import LeanAttention
from flora_hf.lean.checking import FOREIGN, LeanModule, UnsupportedModule
from flora_hf.lean.dropout import LeanDropout, closing_dropouts
from flora_hf.lean.eager_attention import LeanEagerAttention
from flora_hf.lean.gelu import LeanGelu
from flora_hf.lean.mlp import LeanMlp
from flora_hf.lean.norm import LeanNorm
from flora_hf.lean.recurrent import LeanGatedNorm, LeanRecurrent

LEAN_LAYERS: tuple[type[LeanModule], ...] = (
    LeanGatedNorm, LeanNorm, LeanRecurrent, LeanMlp, LeanGelu, LeanAttention, LeanEagerAttention,
)  # fmt: skip


class LeanLayers:
    """Makes a model's modules lean until `undo` is closed. As a string, it counts them."""

    def __init__(self, model: nn.Module, undo: ExitStack, tiles: bool = True) -> None:
        self._model, self._undo, self._tiles = model, undo, tiles
        self._lean: dict[nn.Module, LeanModule] = {}
        self._unchanged: dict[nn.Module, str] = {}
        self._warned: set[str] = set()
        self.refresh()
        call_after_kernels_change(model, self.refresh, undo)

    def refresh(self) -> None:
        """Give each suitable module its lean forward, also if transformers has reset the forward since."""
        dropouts = closing_dropouts(self._model)
        for module in self._model.modules():
            if module in self._lean:
                if LeanModule.runs_forward_of(type(module), module):
                    setattr(module, forward_slot(module), self._lean[module])
                    self._unchanged.pop(module, None)
                elif getattr(module, forward_slot(module)) is not self._lean[module]:
                    self._unchanged[module] = FOREIGN
            elif self._unchanged.get(module, FOREIGN) == FOREIGN:
                self._try(module, (LeanDropout,) if module in dropouts else LEAN_LAYERS)

    def _try(self, module: nn.Module, kinds: tuple[type[LeanModule], ...]) -> None:
        if kind := next((kind for kind in kinds if kind.resembles(module)), None):
            try:
                self._lean[module] = kind(module, self._warned)
            except UnsupportedModule as reason:
                self._unchanged[module] = str(reason)
            else:
                self._lean[module].may_tile = self._tiles
                self._unchanged.pop(module, None)
                self._undo.callback(self._lean[module].remove)

    def unchanged(self) -> str:
        """A sentence on the modules that could not be made lean, and why. Empty if there are none."""
        counts = Counter(f"{type(module).__name__} ({reason})" for module, reason in self._unchanged.items())
        return f"Unchanged: {', '.join(f'{count} {name}' for name, count in counts.items())}." if counts else ""

    def __str__(self) -> str:
        lean = Counter(layer.noun for module, layer in self._lean.items() if module not in self._unchanged)
        made = ", ".join(f"{count} {noun}{'s' * (count > 1)}" for noun, count in lean.items())
        return f"Lean: {made or 'no module'}. {self.unchanged()}".rstrip()
