"""Records how each weight's gradient reached its sketch, and warns where that took more memory than expected."""

from collections.abc import Collection
from enum import StrEnum

from flora_hf.compat.autograd import has_gradient_hooks
from flora_hf.messages import format_bytes, logger
from flora_hf.optim.figures import sketch_bytes
from flora_hf.optim.sketch import Sketch


class Path(StrEnum):
    """The ways in which a gradient can arrive. The values are the words of the start-up line."""

    FUSED = "fused"
    FALLBACK = "on the fallback"
    UNCOMPRESSED = "uncompressed"
    UNUSED = "without a gradient"


class Paths:
    """The paths of one model's weights. The attachment fills the two sets, and `end_step` reads them."""

    def __init__(self) -> None:
        self.has_fused_layer: set[Sketch] = set()
        self.received_dense_gradient: set[Sketch] = set()
        self.first_step: dict[Sketch, Path] = {}
        self._warned: set[str] = set()

    def end_step(self, sketches: Collection[Sketch]) -> None:
        if not self.first_step:
            self.first_step = {sketch: self._path(sketch) for sketch in sketches}
            for sketch, path in self.first_step.items():
                logger.debug(f"{sketch.spec.name}: {path}")
        compressed = [sketch for sketch in self.received_dense_gradient if sketch.compressed]
        hooked = {sketch for sketch in compressed if has_gradient_hooks(sketch.weight)}
        self._warn_once(
            hooked,
            "A hook on {names} makes FLORA form dense gradients, of up to {size} at a time. The hook's result is then "
            "compressed, so an entry that it sets to zero still moves unless its entire row is zero. To mask entries, "
            "leave the weight out of target_modules; to save the memory, remove the hook.",
        )
        self._warn_once(
            self.has_fused_layer.intersection(compressed) - hooked,
            "Other code multiplies by {names} without calling the layer, as a fused loss or kernel does. So FLORA "
            "forms dense gradients, of up to {size} at a time, before it compresses them. The result is the same.",
        )

    def saving(self) -> str:
        """The memory of the first optimizer step's gradients, as a sentence."""
        dense, kept = sum(sketch.weight.nbytes for sketch in self.first_step), sketch_bytes(self.first_step)
        advice = "" if kept < dense else " A lower rank or embeddings=true would compress more."
        return f"Gradients take {format_bytes(kept)} in place of {format_bytes(dense)}.{advice}"

    def shares(self) -> str:
        """The paths that they took, as a sentence."""
        sizes = dict.fromkeys(Path, 0)
        for sketch, path in self.first_step.items():
            sizes[path] += sketch.weight.numel()
        total = sum(sizes.values())
        shares = ", ".join(f"{size / total:.1%} {path}" for path, size in sizes.items() if size or path != Path.UNUSED)
        return f"Of {total:,} trainable weights, {shares}."

    def _path(self, sketch: Sketch) -> Path:
        if sketch.weight.grad is None:
            return Path.UNUSED
        if not sketch.compressed:
            return Path.UNCOMPRESSED
        is_fused = sketch in self.has_fused_layer and sketch not in self.received_dense_gradient
        return Path.FUSED if is_fused else Path.FALLBACK

    def _warn_once(self, sketches: Collection[Sketch], text: str) -> None:
        if sketches and text not in self._warned:
            self._warned.add(text)
            largest = max(sketches, key=lambda sketch: (sketch.weight.nbytes, sketch.spec.name))
            more = f" and {len(sketches) - 1} more" if len(sketches) > 1 else ""
            logger.warning(text.format(names=largest.spec.name + more, size=format_bytes(largest.weight.nbytes)))
