"""Plots a sweep's training curves, its trials' validation losses, and loss against memory."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from flora_hf.app.studies.comparison import Comparison, MethodRuns

_CURVE_POINTS = 12

Series = tuple[list[float], list[float]]


def draw(comparison: Comparison, path: Path) -> None:
    rows = [row for row in comparison.rows if row.is_trained and (row.finished or row.trials)]
    axis = next((name for row in rows for name in row.method.grid if _fits_log_scale(row, name)), "")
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
    figure = Figure((3 + 3.6 * max(1, len(panels)), 3.8), layout="constrained")
    for position, ((x_label, y_label), series) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), position, xlabel=x_label, ylabel=y_label)
        for (x, y), style in zip(series, styles, strict=True):
            axes.plot(x, y, **style)
        if x_label == axis:
            _use_log_scale(axes)
    handles, names = [Line2D([], [], **style) for style in styles], [_escape_math(row.title) for row in rows]
    figure.legend(handles, names, loc="outside right center", frameon=False, fontsize="small")
    figure.suptitle(_escape_math(comparison.results.title))
    figure.savefig(path, dpi=100)


def _escape_math(text: str) -> str:
    """Escape dollar signs, between which matplotlib would read a formula."""
    return text.replace("$", r"\$")


def _use_log_scale(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_minor_formatter("")
    low, high = axes.get_xlim()
    if high < 200 * low:  # powers of ten alone would leave a narrow grid with one label, or none
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params("x", labelsize="small")


def _curve(row: MethodRuns) -> Series:
    """Return the first seed's training loss, averaged over equal parts of the run so that all curves are smooth."""
    curves = {run.seed: run.curves.get("loss", []) for run in row.finished}
    logged = np.array(curves.get(row.method.seeds[0], []), dtype=float)
    if not len(logged):
        return [], []
    parts = np.array_split(logged, min(len(logged), _CURVE_POINTS))
    return [part[-1, 0] / logged[-1, 0] for part in parts], [part[:, 1].mean() for part in parts]


def _trials(row: MethodRuns, axis: str) -> Series:
    """Return the lowest validation loss for each value of the option `axis`."""
    trials = [run for run in row.trials if run.status == "finished" and _fits_log_scale(row, axis)]
    values = sorted({float(run.point[axis]) for run in trials})
    return values, [min(run.results["eval_loss"] for run in trials if float(run.point[axis]) == x) for x in values]


def _memory(row: MethodRuns) -> Series:
    """Return the peak memory and the first seed's loss. Means would not compare, as methods differ in their seeds."""
    memory, loss = row.cost_figure("peak_tensor_mib"), row.by_seed("eval_loss").get(row.method.seeds[0])
    return ([memory], [loss]) if memory and loss is not None else ([], [])


def _fits_log_scale(row: MethodRuns, option: str) -> bool:
    return min(row.method.sorted_numbers(option), default=0) > 0
