"""The plot of a run's loss."""

import math
from pathlib import Path
from typing import Any

_CURVES = {"loss": ("training loss", "#999999"), "eval_loss": ("validation loss", "#2ca02c")}


def plot_loss(history: list[dict[str, Any]], path: Path) -> bool:
    """Return whether the run has logged a loss to plot."""
    from matplotlib.figure import Figure

    axes = (figure := Figure((6.4, 3))).add_axes((0.1, 0.16, 0.87, 0.8), xlabel="step")
    for key, (title, colour) in _CURVES.items():
        if points := [(entry["step"], entry[key]) for entry in history if math.isfinite(entry.get(key, math.nan))]:
            axes.plot(*zip(*points, strict=True), ".-" if len(points) < 50 else "-", color=colour, label=title)
    if axes.lines:
        axes.legend(loc="upper right")
        figure.savefig(path, metadata={"Date": None, "Creator": None})
    return bool(axes.lines)
