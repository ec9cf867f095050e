"""The plot of a run's loss, as SVG. matplotlib is an optional package, and every model card has this plot."""

import math
from typing import Any

import numpy as np

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 640, 300, 60, 620, 35, 255
_CURVES = {"loss": ("training loss", "#999999"), "eval_loss": ("validation loss", "#2ca02c")}


def loss_plot(history: list[dict[str, Any]]) -> str | None:
    """None if the run has logged no loss."""
    curves = {
        key: [(entry["step"], entry[key]) for entry in history if math.isfinite(entry.get(key, math.nan))]
        for key in _CURVES
    }
    if not (points := [point for curve in curves.values() for point in curve]):
        return None
    steps, losses = zip(*points, strict=True)
    last, low, high = max(1, *steps), min(losses), max(*losses, min(losses) + 1e-3)

    def place(step: float, loss: float) -> tuple[int, int]:
        return round(np.interp(step, (0, last), (_LEFT, _RIGHT))), round(np.interp(loss, (low, high), (_BOTTOM, _TOP)))

    shapes = [f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="white"/>']
    for loss in np.linspace(low, high, 5):
        _, y = place(0, loss)
        shapes.append(
            f'<path d="M{_LEFT} {y}H{_RIGHT}" stroke="#eeeeee"/>{_text(_LEFT - 8, y + 4, f"{loss:.3f}", "end")}'
        )
    shapes += [_text(place(step, low)[0], _BOTTOM + 18, f"{step:,}") for step in sorted({0, last // 2, last})]
    shapes.append(_text((_LEFT + _RIGHT) // 2, _HEIGHT - 8, "step"))
    for number, (key, (title, colour)) in enumerate(_CURVES.items()):
        places = [place(*point) for point in curves[key]]
        line = " ".join(f"{x},{y}" for x, y in places)
        shapes.append(f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>')
        shapes += [f'<circle cx="{x}" cy="{y}" r="3" fill="{colour}"/>' for x, y in places if len(places) < 50]
        shapes += [_text(_RIGHT - 120 * number, 20, title, "end", colour)] * bool(places)
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" font-family="sans-serif">'
    return "\n".join([opening, *shapes, "</svg>\n"])


def _text(x: int, y: int, text: str, anchor: str = "middle", colour: str = "#333333") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{colour}" font-size="13">{text}</text>'
