"""The figures that the optimizer reports, and its warning about skipped updates."""

from collections.abc import Collection, Iterable

from torch import Tensor

from flora_hf.config import FloraConfig
from flora_hf.messages import logger
from flora_hf.optim.sketch import Sketch, State
from flora_hf.optim.state import Progress


def sketch_bytes(sketches: Iterable[Sketch]) -> int:
    return sum(sketch.nbytes for sketch in sketches)


def figures(
    sketches: Collection[Sketch], states: Iterable[State], progress: Progress, config: FloraConfig
) -> dict[str, float]:
    """Return the memory of state and sketches, and how often updates were skipped and projections redrawn."""
    state_bytes = sum(value.nbytes for state in states for value in state.values() if isinstance(value, Tensor))
    each_step = any(sketch.compressed and not sketch.spec.shares_projection for sketch in sketches)
    each_period = any(sketch.spec.momentum_rank is not None for sketch in sketches)
    return {
        "state_mib": round((state_bytes + sketch_bytes(sketches)) / 2**20, 3),
        "skipped_updates": progress.skipped,
        "redraws": each_step * (progress.steps // progress.hold) + each_period * (progress.steps // config.kappa),
    }


def warn_of_skip(progress: Progress) -> None:
    if progress.skipped.bit_count() == 1:  # the 1st, 2nd, 4th, ...
        logger.warning(
            f"FLORA skipped update {progress.steps}, whose gradient holds a NaN or an infinity "
            f"({progress.skipped} skipped so far)."
        )
