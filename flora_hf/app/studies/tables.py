"""The Markdown tables of `flora-hf report`. A column that would be empty is left out."""

import re
from collections.abc import Collection, Mapping, Sequence
from statistics import fmean, stdev

from flora_hf.app.files.markdown import markdown, plain
from flora_hf.app.studies.comparison import Comparison, MethodRuns
from flora_hf.messages import SCORE_TITLES

_EDGE, _INCOMPLETE = "†", "‡"


def _code(text: str) -> str:
    return f"`{text}`" if re.fullmatch(r"[\w.-]+", text) else plain(text)


def sections(comparisons: Mapping[str, Comparison]) -> dict[str, str]:
    """A table for each sweep, and one across them all if they have `headline` methods."""
    tables = {name: _sweep_table(comparison) for name, comparison in comparisons.items()}
    if any(row.method.headline for comparison in comparisons.values() for row in comparison.rows):
        tables["headline"] = _headline_table(comparisons.values())
    return tables


def _sweep_table(comparison: Comparison) -> str:
    axes = list(dict.fromkeys(name for row in comparison.rows for name in row.method.grid))
    table = markdown([_cells(comparison, row, axes) for row in comparison.rows])
    notes = [f"{_EDGE} At an end of its grid."] * (_EDGE in table)
    for row in comparison.rows:
        unfinished = [run for run in (*row.trials, *row.runs, row.cost) if run and run.status != "finished"]
        if row.finished and unfinished:
            named = (
                plain(f"{run.status} at {', '.join([*run.point.values(), f'seed {run.seed}'])}") for run in unfinished
            )
            notes.append(f"{_INCOMPLETE} {plain(row.title)} {' and '.join(named)}.")
    return f"{table}\n\n{' '.join(notes)}".strip()


def _cells(comparison: Comparison, row: MethodRuns, axes: Sequence[str]) -> dict[str, str]:
    point, difference = row.point or {}, comparison.difference(row)
    scores = [row.by_seed(f"test_{name}") for name in comparison.scores]
    titles = [SCORE_TITLES[name] for name in comparison.scores]
    has_seeds = any(len(other.method.seeds) > 1 for other in comparison.rows)
    cells = {"Method": plain(row.title)}
    cells |= {_code(name): plain(point[name]) + _EDGE * row.is_on_edge if name in point else "" for name in axes}
    cells["Seeds"] = str(len(row.finished) or "") * has_seeds
    cells["Validation loss"] = plain(row.missing_reason or "") or _mean_and_deviation(
        row.by_seed("eval_loss").values(), 3
    )
    cells["Recovery, %"] = _mean_and_deviation(comparison.recovery(row), 1)
    if titles:
        means = [f"{fmean(by_seed.values()):.1f}" for by_seed in scores if by_seed]
        cells[" / ".join(titles).replace(" / ROUGE-", "/")] = " / ".join(means)
        interval = "{:+.1f} [{:+.1f}, {:+.1f}]".format(*difference) if difference else ""
        cells[f"{titles[0]} against {plain(comparison.reference.title if comparison.reference else None)}"] = interval
    paper = {f"Paper: {plain(title)}": plain(text) for title, text in row.method.paper.items()}
    return cells | _cost_cells(comparison, row) | paper


def _cost_cells(comparison: Comparison, row: MethodRuns) -> dict[str, str]:
    memory, speed = row.cost_figure("peak_tensor_mib"), comparison.speed(row)
    return {"MiB": f"{memory:,.0f}" if memory else "", "Speed": f"{speed:.2f}×" if speed else ""}


def _headline_table(comparisons: Collection[Comparison]) -> str:
    rows: dict[str, dict[str, str]] = {}
    for comparison in comparisons:
        for row in comparison.rows:
            if row.method.headline:
                recovery = (
                    f"{fmean(shares):.0f}%" if (shares := comparison.recovery(row)) else plain(row.missing_reason or "")
                )
                cells = {"Recovery": recovery, **_cost_cells(comparison, row)}
                named = {f"{title}<br>{plain(comparison.results.title)}": text for title, text in cells.items()}
                rows.setdefault(row.title, {"Method": plain(row.title)}).update(named)
    return markdown(list(rows.values()))


def _mean_and_deviation(values: Collection[float], digits: int) -> str:
    """Format the mean of the seeds' values, and their standard deviation if they differ."""
    if not values:
        return ""
    return f"{fmean(values):.{digits}f}" + (f" ± {stdev(values):.{digits}f}" if len(set(values)) > 1 else "")
