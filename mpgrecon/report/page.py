"""One self-contained HTML page that compares volumes."""

from dataclasses import dataclass, replace
from html import escape
from typing import Any

import numpy as np

from ..version import VERSION
from ..volume import Volume
from . import pictures
from .charts import Curve, chart
from .fit import verdicts
from .metrics import truth_on
from .pictures import Plane, Window
from .tables import HEADINGS, Row, cell, figure

COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito
ERROR_WINDOW = 1 / 4  # of the images' window
MOST_PER_PIXEL = 5.0  # an attenuation at which one pixel would stop every ray
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em auto; max-width: 1300px; padding: 0 1em;
       color: #1b1b1b; background: #fff }
table { border-collapse: collapse } .wide { overflow-x: auto }
th, td { padding: .3em .9em; border-bottom: 1px solid #ddd; text-align: right }
th:nth-child(-n+2), td:nth-child(-n+2) { text-align: left; overflow-wrap: break-word }
.row { display: grid; gap: 10px; grid-template-columns: repeat(auto-fill, minmax(240px, 1fr)) }
figure { margin: 0 } figcaption { overflow-wrap: anywhere; min-height: 2.9em }
figcaption b { display: block } img { display: block; width: 100%; margin-bottom: 4px }
.fit { display: flex; flex-wrap: wrap; gap: 1em } .fit figure { flex: 0 1 512px }
.fit ul, .fit p { flex: 1 1 20em; margin: 0 } .fit ul, h3 { overflow-wrap: anywhere }
.fit code { display: inline-block }
svg { width: 100%; max-width: 900px } svg text { font-size: 13px; fill: #444 }
polyline { fill: none; stroke-width: 1.6 } .rule { stroke: #e3e3e3 }
.legend span { margin-right: 1.4em } .legend i { display: inline-block; width: 1.4em; height: 4px;
       margin-right: .4em; vertical-align: middle }
"""


@dataclass(frozen=True)
class Entry:
    """All that the page shows of one volume, so that the volumes need not be held together."""

    row: Row
    provenance: dict[str, Any]
    planes: list[Plane]
    truth_planes: list[Plane]
    window: Window
    x: np.ndarray
    unit: str
    mu_water: float
    has_hounsfield_scale: bool = True

    @classmethod
    def of(cls, volume: Volume, truth: Volume | None, row: Row) -> "Entry":
        """The entry of a volume, with its truth if it has one, and its row of figures."""
        scaled = (truth or volume).has_hounsfield_scale
        volume = replace(volume, mu_water=(truth or volume).mu_water)
        shown = pictures.planes(volume)
        expected = pictures.planes(truth_on(truth, volume, by_slice=True)) if truth else []
        window = pictures.window_for(volume, expected or shown)
        return cls(
            row,
            volume.provenance,
            shown,
            expected,
            window,
            volume.grid.coordinates()[2],
            volume.units[2:],
            volume.mu_water,
            scaled,
        )

    @property
    def label(self) -> str:
        """Its name in a legend."""
        return f"{cell(self.row['method'])}: {cell(self.row['volume'])}"


@dataclass(frozen=True)
class Scale:
    """How the page shows the planes' values, which are thousandths of `mu_water`."""

    name: str
    factor: float
    note: str

    @classmethod
    def of(cls, entries: list[Entry], first: Entry) -> "Scale":
        """HU if every volume has them, and otherwise attenuation."""
        if all(entry.has_hounsfield_scale for entry in entries):
            return cls(
                "HU", 1.0, f"Air is 0 HU, and 1000 HU is {first.mu_water:g} per {first.unit}."
            )
        note = "The values are attenuation, since a scan with no pixel size has no scale for water."
        return cls(f"per {first.unit}", first.mu_water / 1000, note)

    def shown(self, value: float) -> str:
        """A value with its unit."""
        return f"{value * self.factor:.4g} {self.name}"

    def window(self, given: Window) -> Window:
        """A user's window, which is in this scale unless it can only be in HU."""
        factor = self.factor if given[1] <= MOST_PER_PIXEL else 1.0
        return given[0] / factor, given[1] / factor


def render(entries: list[Entry], window: Window | None = None) -> str:
    """The page. `window` is the grey scale's ends, in HU or else in attenuation per pixel."""
    first = next((entry for entry in entries if entry.truth_planes), entries[-1])
    scale = Scale.of(entries, first)
    window = scale.window(window) if window else first.window
    figures = [_figure("truth", "", first.truth_planes, window)] if first.truth_planes else []
    figures += [
        _figure(entry.row["method"], entry.row["volume"], entry.planes, window) for entry in entries
    ]
    sections = [
        f"<h2>Figures</h2>{_table(entries, scale)}",
        "<p>RMSE, SNR and bias are taken against the truth, where there is one. The normalised "
        "residuals, (reading − fitted mean) / √(fitted mean + σ²), have mean 0 and spread 1 when "
        "the noise model fits. At a high dose the spread also counts the voxels' coarseness, so "
        "go by the verdict.</p>",
        verdicts([(entry.label, entry.provenance.get("fit")) for entry in entries]),
        f"<h2>Images</h2><p>The middle {', '.join(plane.name for plane in first.planes)} planes, "
        f"from {window[0] * scale.factor:.4g} (black) to {scale.shown(window[1])} (white). "
        f"{scale.note}</p><div class='row'>{''.join(figures)}</div>",
        _errors(entries, ERROR_WINDOW * (window[1] - window[0]), scale),
        "<h2>Profile</h2><p>Along x, through the middle of the axial plane.</p>"
        + _profile(entries, first, scale),
        _convergence(entries),
    ]
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>mpgrecon report</title><style>{STYLE}</style></head><body><h1>mpgrecon "
        "report</h1>\n"
        + "\n".join(sections)
        + f"\n<p>Made by mpgrecon {VERSION}.</p></body></html>\n"
    )


def _text(value: Any) -> str:
    return escape(cell(value))


def _part(record: Any, *keys: str) -> Any:
    """An entry of a provenance, which another program may have written in any shape."""
    for key in keys:
        record = record.get(key) if isinstance(record, dict) else None
    return record


def _table(entries: list[Entry], scale: Scale) -> str:
    extra = {
        "verdict": ("fit", "verdict"),
        "residual mean": ("residuals", "mean"),
        "residual spread": ("residuals", "spread"),
        "λ": ("settings", "lambda"),
        "iterations": ("iterations",),
        "converged": ("converged",),
        "seconds": ("seconds",),
    }
    headings = [heading.replace("HU", scale.name) for heading in HEADINGS.values()]
    lines = ["".join(f"<th>{heading}</th>" for heading in (*headings, *extra))]
    for entry in entries:
        row = dict(entry.row)
        for key in row.keys() & {"rmse_hu", "bias_hu"} if scale.name != "HU" else ():
            row[key] = f"{row[key] * entry.mu_water / 1000:.3g}"
        values = [figure(row, key) for key in HEADINGS] + [
            _part(entry.provenance, *keys) for keys in extra.values()
        ]
        values = [
            ("yes" if value else "no") if isinstance(value, bool) else value for value in values
        ]
        lines.append("".join(f"<td>{_text(value)}</td>" for value in values))
    return f"<div class='wide'><table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table></div>"


def _figure(title: Any, name: Any, planes: list[Plane], window: Window) -> str:
    images = []
    for plane in planes:
        source = pictures.data_url(plane.picture(window))
        images.append(f'<img alt="{_text(title)}, {plane.name} plane" src="{source}">')
    caption = f"<figcaption><b>{_text(title)}</b>{_text(name)}</figcaption>"
    return f"<figure>{caption}{''.join(images)}</figure>"


def _errors(entries: list[Entry], top: float, scale: Scale) -> str:
    figures = []
    for entry in entries:
        if entry.truth_planes:
            pairs = zip(entry.planes, entry.truth_planes, strict=True)
            errors = [
                replace(found, values=np.abs(found.values - expected.values))
                for found, expected in pairs
            ]
            figures.append(_figure(entry.row["method"], entry.row["volume"], errors, (0, top)))
    if not figures:
        return ""
    return (
        "<h2>Errors</h2><p>The absolute error, "
        f"from 0 (black) to {scale.shown(top)} (white).</p>"
        f"<div class='row'>{''.join(figures)}</div>"
    )


def _profile(entries: list[Entry], first: Entry, scale: Scale) -> str:
    def line(planes: list[Plane]) -> np.ndarray:
        return np.nan_to_num(planes[0].values[len(planes[0].values) // 2]) * scale.factor

    curves = [
        Curve(entry.label, entry.x, line(entry.planes), COLOURS[k % len(COLOURS)])
        for k, entry in enumerate(entries)
    ]
    curves += (
        [Curve("truth", first.x, line(first.truth_planes), "#000")] if first.truth_planes else []
    )
    # The smoothest curve sets the scale, so that a noisy FBP does not flatten the others.
    top = max(min(float(curve.y.max()) for curve in curves), 1e-6 * scale.factor)
    return chart(curves, f"x ({first.unit})", scale.name, y_range=(-0.2 * top, 1.4 * top))


def _convergence(entries: list[Entry]) -> str:
    curves = []
    for k, entry in enumerate(entries):
        try:
            passes, primal, dual = np.array(
                [
                    [step[key] for key in ("passes", "primal_residual", "dual_residual")]
                    for step in entry.provenance["history"]
                ],
                float,
            ).T
        except (KeyError, TypeError, ValueError):  # FBP, or a volume from another program
            continue
        colour = COLOURS[k % len(COLOURS)]
        curves += [
            Curve(entry.label, passes, dual, colour),
            Curve(entry.label, passes, primal, colour, dashed=True),
        ]
    if not curves:
        return ""
    return (
        "<h2>Convergence</h2><p>The dual residual (solid) and the primal "
        f"(dashed).</p>{chart(curves, 'passes', 'relative residual', log=True)}"
    )
