"""Line charts as inline SVG."""

import math
from dataclasses import dataclass, replace
from html import escape

import numpy as np

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 900, 320, 70, 30, 12, 46
COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito


@dataclass(frozen=True)
class Curve:
    """One line of a chart, with a CSS colour. A dashed one is not in the legend."""

    label: str
    x: np.ndarray
    y: np.ndarray
    colour: str
    dashed: bool = False


def chart(
    curves: list[Curve],
    x_label: str,
    y_label: str,
    *,
    log: bool = False,
    y_range: tuple[float, float] | None = None,
    log_x: bool = False,
) -> str:
    """The HTML of some curves and their legend. With `log`, y has a logarithmic scale.

    With `log_x`, x has one, and the curves' own points are its ticks.
    """
    curves = [replace(c, x=np.log10(c.x)) for c in curves] if log_x else curves
    heights = [
        np.log10(np.maximum(np.nan_to_num(c.y), 1e-9)) if log else np.nan_to_num(c.y)
        for c in curves
    ]
    x_low, x_high = _span(np.concatenate([curve.x for curve in curves]))
    y_low, y_high = y_range or _span(np.concatenate(heights))
    if log:
        y_low, y_high = math.floor(y_low), math.ceil(y_high)

    def across(x: float) -> float:
        return LEFT + (x - x_low) / (x_high - x_low) * (WIDTH - LEFT - RIGHT)

    def down(y: float) -> float:
        return TOP + (y_high - min(max(y, y_low), y_high)) / (y_high - y_low) * (
            HEIGHT - TOP - BOTTOM
        )

    parts = []
    for y in np.arange(y_low, y_high + 1) if log else _ticks(y_low, y_high):
        parts.append(f'<path class="rule" d="M{LEFT} {down(y):.1f}H{WIDTH - RIGHT}"/>')
        parts.append(
            f'<text x="{LEFT - 8}" y="{down(y) + 4:.1f}" '
            f'text-anchor="end">{10.0**y if log else y:g}</text>'
        )
    for x in (
        np.unique(np.hstack([c.x for c in curves]).round(6)) if log_x else _ticks(x_low, x_high)
    ):
        value = float(f"{10**x:.3g}") if log_x else x
        parts.append(
            f'<text x="{across(x):.1f}" y="{HEIGHT - BOTTOM + 18}" '
            f'text-anchor="middle">{value:g}</text>'
        )
    parts.append(
        f'<text x="{(WIDTH + LEFT) / 2}" y="{HEIGHT - 6}" '
        f'text-anchor="middle">{escape(x_label)}</text>'
    )
    parts.append(
        f'<text transform="translate(14 {(HEIGHT - BOTTOM) / 2}) rotate(-90)" '
        f'text-anchor="middle">{escape(y_label)}</text>'
    )
    for curve, ys in zip(curves, heights, strict=True):
        points = " ".join(
            f"{across(x):.1f},{down(y):.1f}" for x, y in zip(curve.x, ys, strict=True)
        )
        dashes = ' stroke-dasharray="5 4"' * curve.dashed
        parts.append(f'<polyline stroke="{curve.colour}"{dashes} points="{points}"/>')
    legend = "".join(
        f'<span><i style="background:{curve.colour}"></i>{escape(curve.label)}</span>'
        for curve in curves
        if not curve.dashed
    )
    return (
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(y_label)} against '
        f'{escape(x_label)}">'
        f'{"".join(parts)}</svg><p class="legend">{legend}</p>'
    )


def _span(values: np.ndarray) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    return (low, high) if high > low else (low - 1, high + 1)


def _ticks(low: float, high: float) -> np.ndarray:
    """About six round numbers."""
    power = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 8)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step
