"""Routes a model's gradients to their sketches, until it is removed."""

import weakref
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

from torch import Tensor, nn

from flora_hf.compat.modules import own_weight
from flora_hf.compat.tensors import FakeTensor, StandIn
from flora_hf.compat.trl import intercepting_log_probs
from flora_hf.layers import trl_head
from flora_hf.layers.conv1d import FusedConv1D
from flora_hf.layers.embedding import FusedEmbedding
from flora_hf.layers.experts import FusedExperts
from flora_hf.layers.fused import FusedLayer
from flora_hf.layers.head import FusedHead
from flora_hf.layers.linear import FusedLinear
from flora_hf.layers.paths import Paths
from flora_hf.layers.projector import Projector
from flora_hf.layers.selection import output_heads
from flora_hf.optim.gradient import SketchedGradient
from flora_hf.optim.sketch import Sketch

FUSED_LAYERS: tuple[type[FusedLayer], ...] = (FusedLinear, FusedConv1D, FusedEmbedding)

_live: "weakref.WeakSet[Attachment]" = weakref.WeakSet()


def register_fused_layer(layer: type[FusedLayer]) -> None:
    """Give one more kind of module the fused path, in each optimizer that attaches from now on.

    Args:
        layer: A subclass of `FusedLayer`, whose `kind` is the class of the modules that it computes.

    Example:
        register_fused_layer(FusedMatmulLinear)  # docs/extending.md defines this class
    """
    global FUSED_LAYERS
    if not (isinstance(layer, type) and issubclass(layer, FusedLayer)):
        raise TypeError(f"register_fused_layer takes a subclass of FusedLayer, not {layer!r}.")
    if not (isinstance(kind := getattr(layer, "kind", None), type) and issubclass(kind, nn.Module)):
        raise TypeError(f"{layer.__name__}.kind must be the class of the modules that it computes, not {kind!r}.")
    if layer.eager is FusedLayer.eager or layer.traced is FusedLayer.traced:
        raise TypeError(f"{layer.__name__} must define `eager` and `traced`, or inherit them from FusedLinear.")
    if other := next((other for other in FUSED_LAYERS if other.kind.forward is kind.forward), None):
        raise ValueError(f"{other.__name__} already computes the forward of {kind.__name__}, so it needs no other.")
    FUSED_LAYERS += (layer,)


class Attachment:
    """The hooks and forward overrides through which one optimizer's sketches get their gradients.

    A layer of a known kind adds to its sketch directly, which is the fused path. Any other gradient takes the fallback:
    a hook compresses it as soon as autograd delivers it.
    """

    def __init__(
        self, model: nn.Module, sketches: Mapping[Tensor, Sketch], on_complete: Callable[[Sketch], None], fuse: bool
    ) -> None:
        # A notebook cell that ran twice leaves an earlier optimizer on the same model.
        for earlier in list(_live):
            if any(weight in sketches for weight in earlier.sketches):
                earlier.discard()
        _live.add(self)
        self.sketches: Mapping[Tensor, Sketch] = sketches
        self.paths = Paths()
        self.serves_trl = False
        self.heads: list[FusedHead] = []
        self.undo = ExitStack()
        self._projector = Projector()

        for sketch in sketches.values():
            if sketch.weight.requires_grad and (sketch.weight.ndim >= 2 or not sketch.is_plain):
                # Autograd calls this after the weight's last use, even if every use was fused.
                hook = sketch.weight.register_post_accumulate_grad_hook(
                    partial(_fallback, self.paths, sketch, on_complete)
                )
                self.undo.callback(hook.remove)
        heads = output_heads(model)
        for module in model.modules() if fuse else ():
            self._fuse_experts(module)
            if (own := sketches.get(own_weight(module))) and _multiplies_plainly(own.weight):
                self._fuse(module, own, (FusedHead, *FUSED_LAYERS) if module in heads else FUSED_LAYERS)

    @property
    def is_live(self) -> bool:
        return self in _live

    def remove(self) -> None:
        _live.discard(self)
        self.undo.close()

    def discard(self) -> None:
        """Remove, and drop the sketches of an unfinished step, which no other optimizer can read."""
        if self.is_live:
            self.remove()
            for weight in self.sketches:
                if isinstance(weight.grad, SketchedGradient):
                    weight.grad = None

    def _fuse(self, module: nn.Module, sketch: Sketch, kinds: tuple[type[FusedLayer], ...]) -> None:
        for kind in kinds:
            if kind.covers(module) and kind.layout is sketch.spec.layout and sketch.weight.ndim == 2:
                layer = kind(module, sketch, self._projector)
                self.undo.callback(layer.remove)
                self.paths.has_fused_layer.add(sketch)
                if isinstance(layer, FusedHead):
                    self.heads.append(layer)
                    self.undo.enter_context(intercepting_log_probs(partial(self._serve_trl, layer)))
                return

    def _fuse_experts(self, module: nn.Module) -> None:
        own = [self.sketches[weight] for weight in module.parameters(recurse=False) if weight in self.sketches]
        stacks = [sketch for sketch in own if sketch.spec.is_per_expert and sketch.weight.ndim == 3]
        if stacks and all(_multiplies_plainly(sketch.weight) for sketch in stacks):
            self.undo.callback(FusedExperts(module, stacks).remove)
            self.paths.has_fused_layer.update(stacks)

    def _serve_trl(self, head: FusedHead, original: Callable[..., Any], given: dict[str, Any]) -> Any:
        self.serves_trl |= given.get("weight") is head.sketch.weight
        return trl_head.log_probs(head, original, given)


def _multiplies_plainly(weight: Tensor) -> bool:
    """A subclass may multiply in its own way."""
    return type(weight) is nn.Parameter or isinstance(weight, FakeTensor | StandIn)


def _fallback(paths: Paths, sketch: Sketch, on_complete: Callable[[Sketch], None], weight: Tensor) -> None:
    if weight.grad is not None and getattr(weight.grad, "received_dense_gradient", True):
        paths.received_dense_gradient.add(sketch)
    sketch.collect()
    on_complete(sketch)
