"""One self-contained HTML page that compares volumes."""

from dataclasses import dataclass, field, replace
from importlib.resources import files
from typing import Any

import numpy as np

from ..version import VERSION
from ..volume import Volume
from . import pictures
from .beside import Beside
from .charts import COLOURS, Curve, chart
from .fit import verdicts
from .metrics import truth_on
from .pictures import Plane, Window
from .tables import HEADINGS, Row, cell, figure, html_table, part_of
from .viewer import MOST_VOXELS, Stack, Viewer, stacks_of

ERROR_WINDOW = 1 / 4  # of the images' window
MOST_PER_PIXEL = 5.0  # an attenuation at which one pixel would stop every ray
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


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
    stacks: list[Stack] = field(default_factory=list)
    truth_stacks: list[Stack] = field(default_factory=list)
    slices: int = 1
    beside: Beside | None = None

    @classmethod
    def of(cls, volume: Volume, truth: Volume | None, row: Row, among: int = 1) -> "Entry":
        """The entry of a volume, with its truth if it has one, and its row of figures.

        It is one `among` so many, which share the room that a page has for slices.
        """
        scaled = (truth or volume).has_hounsfield_scale
        volume = replace(volume, mu_water=(truth or volume).mu_water)
        shown = pictures.planes_to_show(volume)
        truth = truth and truth_on(truth, volume, by_slice=True)
        expected = pictures.planes_to_show(truth) if truth else []
        window = pictures.window_for(truth or volume, expected or shown)
        voxels = MOST_VOXELS // (among + bool(truth))
        return cls(
            row,
            volume.provenance,
            shown,
            expected,
            window,
            volume.grid.coordinates()[2],
            volume.length_unit,
            volume.mu_water,
            scaled,
            stacks_of(volume, shown, window, voxels),
            stacks_of(truth, expected, window, voxels) if truth else [],
            volume.grid.shape[0],
            Beside.of(volume),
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
            water = f"{first.mu_water:g} per {first.unit}"
            return cls("HU", 1.0, f"These HU put air at 0 and water, taken as {water}, at 1000.")
        note = "The values are attenuation, since a scan with no pixel size has no scale for water."
        return cls(f"per {first.unit}", first.mu_water / 1000, note)

    def shown(self, value: float) -> str:
        """A value with its unit."""
        return f"{value * self.factor:.4g} {self.name}"

    def window(self, given: Window) -> Window:
        """A user's window, which is in this scale unless it can only be in HU."""
        factor = self.factor if given[1] <= MOST_PER_PIXEL else 1.0
        return given[0] / factor, given[1] / factor


def render(entries: list[Entry], window: Window | None = None, measures: str = "") -> str:
    """The page. `window` is the grey scale's ends, in HU or else in attenuation per pixel.

    `measures` is the HTML of any regions and tasks.
    """
    first = next((entry for entry in entries if entry.truth_planes), entries[-1])
    scale = Scale.of(entries, first)
    window = scale.window(window) if window else first.window
    viewer = Viewer(window, scale.factor, scale.name)
    sections = [
        f"<h2>Figures</h2>{_table(entries, scale)}",
        "<p>RMSE, SNR and bias are taken against the truth, where there is one. The normalised "
        "residuals, (reading − fitted mean) / √(fitted mean + σ²), have mean 0 and spread 1 when "
        "the noise model fits. At a high dose the spread also counts the voxels' coarseness, so "
        "go by the verdict.</p>",
        measures,
        _images(entries, first, viewer, scale),
        verdicts(
            [(entry.label, entry.provenance.get("fit")) for entry in entries],
            [entry.beside.windowed(window) if entry.beside else [] for entry in entries],
        ),
        "<h2>Profile</h2><p>Along x, through the middle of the middle slice.</p>"
        + _profile(entries, first, scale),
        _convergence(entries),
    ]
    style = files(__package__).joinpath("page.css").read_text("utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        f"<title>mpgrecon report</title><style>{style}</style></head><body><h1>mpgrecon "
        "report</h1>\n"
        + "\n".join(sections)
        + f"\n<p>Made by mpgrecon {VERSION}.</p>{viewer.script()}</body></html>\n"
    )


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
    rows = [[*headings, *extra]]
    for entry in entries:
        row = dict(entry.row)
        for key in row.keys() & {"rmse_hu", "bias_hu"} if scale.name != "HU" else ():
            row[key] = f"{row[key] * entry.mu_water / 1000:.3g}"
        values = [figure(row, key) for key in HEADINGS] + [
            part_of(entry.provenance, *keys) for keys in extra.values()
        ]
        rows.append([("no", "yes")[each] if isinstance(each, bool) else each for each in values])
    filled = [k for k in range(len(rows[0])) if any(row[k] is not None for row in rows[1:])]
    return html_table([[cell(row[k]) for k in filled] for row in rows])


def _images(entries: list[Entry], first: Entry, viewer: Viewer, scale: Scale) -> str:
    window = viewer.window
    top = ERROR_WINDOW * (window[1] - window[0])
    images, errors = [], []
    if first.truth_planes:
        images.append(viewer.figure("truth", "", first.truth_planes, window, [first.truth_stacks]))
    for entry in entries:
        names = cell(entry.row["method"]), cell(entry.row["volume"])
        images.append(viewer.figure(*names, entry.planes, window, [entry.stacks]))
        if entry.truth_planes:
            differences = [
                replace(found, values=np.abs(found.values - expected.values))
                for found, expected in zip(entry.planes, entry.truth_planes, strict=True)
            ]
            both = [entry.stacks, entry.truth_stacks]
            errors.append(viewer.figure(*names, differences, (0, top), both))
    thinned = any(entry.stacks and len(entry.stacks[0]) < entry.slices for entry in entries)
    return (
        f"<section><h2>Images</h2><p>The first window is {window[0] * scale.factor:.4g} (black) "
        f"to {scale.shown(window[1])} (white). {scale.note}"
        + " To keep the page small, it holds evenly spaced slices and not all." * thinned
        + f"</p>{viewer.controls()}<div class='row'>{''.join(images)}</div>"
        + (
            "<h2>Errors</h2><p>The absolute error, from 0 (black) to "
            f"<span id='error-white'>{scale.shown(top)}</span> (white).</p>"
            f"<div class='row'>{''.join(errors)}</div>"
        )
        * bool(errors)
        + "</section>"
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
