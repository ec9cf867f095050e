"""A sweep's picture: training curves, the trials' validation losses, and loss against memory."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from flora_hf.app.studies.comparison import Comparison, Row

_CURVE_POINTS = 12

Series = tuple[list[float], list[float]]


def draw(comparison: Comparison, path: Path) -> None:
    rows = [row for row in comparison.rows if row.is_trained and (row.finished or row.trials)]
    axis = next((name for row in rows for name, values in row.method.grid.items() if _are_positive(values)), "")
    panels = {
        ("Share of the run", "Training loss"): [_curve(row) for row in rows],
        (axis, "Validation loss"): [_trials(row, axis) for row in rows],
        ("Peak tensor memory, MiB", "Validation loss"): [_memory(row) for row in rows],
    }
    panels = {labels: series for labels, series in panels.items() if any(x for x, _ in series)}
    styles: list[dict[str, Any]] = [
        {"color": colormaps["tab10"](index % 10), "marker": "osD^v"[index // 10 % 5], "markersize": 4}
        for index in range(len(rows))
    ]
    figure = Figure((2 + 3.6 * max(1, len(panels)), 3.8), layout="constrained")
    for position, ((x_label, y_label), series) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), position, xlabel=x_label, ylabel=y_label)
        for (x, y), style in zip(series, styles, strict=True):
            axes.plot(x, y, **style)
        if x_label == axis:
            _use_log_scale(axes)
    handles, names = [Line2D([], [], **style) for style in styles], [_literal(row.method.name) for row in rows]
    figure.legend(handles, names, loc="outside right center", frameon=False, fontsize="small")
    figure.suptitle(_literal(comparison.results.title))
    figure.savefig(path, dpi=100)


def _literal(text: str) -> str:
    """matplotlib reads what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def _use_log_scale(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_minor_formatter("")
    low, high = axes.get_xlim()
    if high < 200 * low:  # powers of ten alone would leave a narrow grid with one label, or none
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params("x", labelsize="small")


def _curve(row: Row) -> Series:
    """Of the first seed, in means over stretches of the run, so that runs with more updates are no noisier."""
    curves = {run.seed: run.curves.get("loss", []) for run in row.finished}
    logged = np.array(curves.get(row.method.seeds[0], []), dtype=float)
    if not len(logged):
        return [], []
    stretches = np.array_split(logged, min(len(logged), _CURVE_POINTS))
    return [part[-1, 0] / logged[-1, 0] for part in stretches], [part[:, 1].mean() for part in stretches]


def _trials(row: Row, axis: str) -> Series:
    """Along `axis`, at the best values of the other axes."""
    lowest: dict[float, float] = {}
    for run in row.trials if _are_positive(row.method.grid.get(axis, [])) else []:
        if run.status == "finished":
            value = float(run.point[axis])
            lowest[value] = min(run.results["eval_loss"], lowest.get(value, np.inf))
    return sorted(lowest), [lowest[value] for value in sorted(lowest)]


def _memory(row: Row) -> Series:
    """Of the first seed: a seed moves every method's loss, so means over different seeds would not compare."""
    memory, loss = row.cost_figure("peak_tensor_mib"), row.by_seed("eval_loss").get(row.method.seeds[0])
    return ([memory], [loss]) if memory and loss is not None else ([], [])


def _are_positive(values: Iterable[str]) -> bool:
    try:
        return min(map(float, values)) > 0
    except ValueError:
        return False
