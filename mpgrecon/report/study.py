"""Sorting many volumes into the repeats of each dose and method, and the charts of their task."""

import logging
import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from ..rois import NamedRoi
from ..volume import Volume
from . import tables
from .charts import COLOURS, Curve, chart
from .tables import Row, part_of
from .task import LEAST_CNR, Samples, task_figures

log = logging.getLogger(__name__)
SAME_DOSE, SAME_NOISE = 0.05, 0.2  # of I0 and of σ, which may each be estimates
TELLING = "prior", "strength", "filter", "lambda"  # settings that may tell two runs apart


@dataclass
class _Repeats:
    """`recipe` is the same for volumes of one object, scanner and command, whatever their dose."""

    recipe: Any
    method: str
    settings: Any
    dose: float
    sigma: float
    samples: dict[str, Samples] = field(default_factory=dict)
    checksums: set[int] = field(default_factory=set)


class Study:
    """Volumes that `recon` made alike from scans of one dose are repeats. Others stand alone,
    unless all are said to be `repeats`."""

    def __init__(self, repeats: bool = False) -> None:
        self.repeats = repeats
        self.groups: list[_Repeats] = []

    def add(
        self, name: str, volume: Volume, rois: Sequence[NamedRoi], slices: slice | None
    ) -> bool:
        """Keep what the task needs of a volume. Returns whether it is the first of its kind."""
        record, samples = volume.provenance, Samples.of(volume, rois, slices)
        dose, sigma = (
            part_of(record, "scan", "values", key, "value") or 0.0 for key in ("I0", "sigma")
        )
        options, settings = part_of(record, "input_stamps", "options"), record.get("settings")
        scanner = (
            part_of(record, "scan", "shape"),
            volume.grid.in_words(),
            record.get("truth_checksum"),
        )
        recipe = options if options and dose else name, part_of(settings, "strength"), *scanner
        new = _Repeats(recipe, volume.method, settings, dose, sigma)
        group = next((each for each in self.groups if self.repeats or _alike(each, new)), new)
        self.groups += [new] * (group is new)
        if (checksum := zlib.crc32(samples.squares.data)) in group.checksums:
            log.warning("%s has the same noise as another, and is left out; vary --seed", name)
            return False
        group.samples[name] = samples
        group.checksums.add(checksum)
        return group is new

    def rows(self, diameter: float) -> list[Row]:
        """One for each insert of each group of repeats, by method and then by dose."""
        labels = _labels(self.groups)
        rows: list[Row] = []
        order = list(dict.fromkeys(labels))
        pairs = zip(labels, self.groups, strict=True)
        for label, group in sorted(pairs, key=lambda pair: (order.index(pair[0]), pair[1].dose)):
            about = {"volume": next(iter(group.samples)), "method": label, "I0": group.dose or None}
            found = task_figures(list(group.samples.values()), diameter)
            rows += [about | row | {"volumes": list(group.samples)} for row in found]
        if faint := sum(row["total_cnr"] < LEAST_CNR for row in rows):
            log.warning(
                "%d of the %d edges have a total CNR below %d, so their TTF is a fitted Gaussian's "
                "and their d′ is rough; add repeats or slices",
                *(faint, len(rows), LEAST_CNR),
            )
        return rows


def _alike(one: _Repeats, other: _Repeats) -> bool:
    is_dose = math.isclose(one.dose, other.dose, rel_tol=SAME_DOSE)
    is_noise = math.isclose(one.sigma, other.sigma, rel_tol=SAME_NOISE, abs_tol=1)
    return one.recipe == other.recipe and is_dose and is_noise


def _labels(groups: list[_Repeats]) -> list[str]:
    """Each one's method, with a setting or a number if several recipes share that."""
    recipes: dict[str, dict[str, Any]] = defaultdict(dict)
    for group in groups:
        recipes[group.method].setdefault(repr(group.recipe), group.settings)
    names = {}
    for method, own in recipes.items():
        key = next((k for k in TELLING if len({repr(part_of(s, k)) for s in own.values()}) > 1), "")
        told = [
            f"{method}, {key} {tables.cell(part_of(s, key))}" if key else method
            for s in own.values()
        ]
        for number, (recipe, name) in enumerate(zip(own, told, strict=True), 1):
            names[method, recipe] = name + f" ({number})" * (Counter(told)[name] > 1)
    return [names[group.method, repr(group.recipe)] for group in groups]


def section(rows: list[Row], diameter: float, unit: str) -> str:
    """The HTML of a study: its table, d′ against the dose, the NPS and the TTFs."""
    methods, regions = (
        list(dict.fromkeys(row[key] for row in rows)) for key in ("method", "region")
    )
    parts = [
        f"<h2>Detectability</h2><p>d′ is for a disc of {diameter:g} {unit} with each insert's "
        "measured contrast, in one slice, and an observer that does not prewhiten. The ± and the "
        "dashed lines are 95% intervals. A prior may flatten a small lesion more than these large "
        f"rods, and d′ then overstates it.</p>{tables.as_html(rows, tables.TASK)}"
    ]
    for region in regions:
        curves = []
        for number, method in enumerate(methods):
            own = [r for r in rows if (r["method"], r["region"]) == (method, region)]
            points = [(r["I0"], r["d_prime"], r["d_prime_ci"] or 0) for r in own]
            if len(points := [each for each in points if all(each[:2])]) > 1:
                dose, d, half = np.transpose(points)
                bounds = ((d - half).clip(d / 4), d + half) if half.any() else ()
                curves += [Curve(method, dose, d, _colour(number))]
                curves += [Curve(method, dose, each, _colour(number), True) for each in bounds]
        if curves:
            parts += [f"<h3>{escape(tables.cell(region))}</h3>"]
            parts += [chart(curves, "I0 (photons)", "d′", log=True, log_x=True)]
    across = f"frequency (1/{unit})"
    groups: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        groups[row["method"] + (f", I0 {row['I0']:.3g}" if row["I0"] else "")].append(row)
    curves = [
        _curve(name, own[0]["nps"], number) for number, (name, own) in enumerate(groups.items())
    ]
    parts += [
        "<h2>Noise power spectrum</h2>",
        chart(curves, across, f"NPS (HU² {unit}²)", log=True),
    ]
    parts += ["<h2>Task transfer function</h2>"]
    for name, own in groups.items():
        curves = [
            _curve(tables.cell(row["region"]), row["ttf"], number) for number, row in enumerate(own)
        ]
        parts += [f"<h3>{escape(name)}</h3>", chart(curves, across, "TTF", y_range=(0, 1.2))]
    return "".join(parts)


def _curve(label: str, points: list[list[float]], number: int) -> Curve:
    return Curve(label, np.array(points[0]), np.array(points[1]), _colour(number))


def _colour(number: int) -> str:
    """Past the palette, hues that lie far apart."""
    return COLOURS[number] if number < len(COLOURS) else f"hsl({number * 137.5 % 360:.0f} 60% 35%)"
