"""Scans of upright rods from a formula, as an instrument would record them."""

from dataclasses import dataclass, field

import numpy as np

from mpgrecon import Geometry, read_scan, reconstruct
from tests.files import write

GAIN, OFFSET, SIGMA, COLUMNS, CENTER = 2.0, 100.0, 5.0, 64, 32.7
BODY = ((1, -1, 21, 1.0), (9, 5, 3, 1.0), (-7, -8, 4, -0.5))  # x, y, radius, share of `level`
DENSE, FAINT = 0.04, 0.002


def scanner(kind="parallel", views=120, rows=4, **changes):
    """Pixels of 1 mm at the axis. A helix makes two turns of `views`."""
    fields = {"center_column": CENTER} | changes
    turns = np.arange(views * (2 if kind == "helical" else 1)) / views
    if kind != "parallel":
        fields |= {"beam": "cone", "source_to_axis": 120, "source_to_detector": 120}
        fields["source_z"] = (kind == "helical") * rows * (turns - turns.mean())
    return Geometry(turns * (180 if kind == "parallel" else 360), rows, COLUMNS, **fields)


def line_integrals(geometry, rods, level):
    """The mean over four points across each pixel, which is turned by the geometry's roll."""
    total, roll = 0, np.radians(geometry.roll)
    for part in (np.arange(4) - 1.5) / 4:
        across = geometry.column_offsets(np.arange(geometry.columns) + part) * np.cos(roll)
        across = across - geometry.row_offsets()[:, None] * np.sin(roll)
        fan = np.arctan(across / geometry.source_to_detector) if geometry.is_cone else 0
        distance = geometry.source_to_axis * np.sin(fan) if geometry.is_cone else across
        turn = np.radians(geometry.angles)[:, None, None] + fan
        for x, y, radius, share in rods:
            miss = distance - x * np.cos(turn) - y * np.sin(turn)
            total = total + level * share * np.sqrt((radius**2 - miss**2).clip(0)) / 2
    return total * geometry.obliquity()


@dataclass
class Rods:
    """Change `beam` (views, rows, columns) or `lamp` (flats, ...), and then `record`."""

    level: float = DENSE
    I0: float = 1e4
    geometry: Geometry = field(default_factory=scanner)
    rods: tuple = BODY
    seed: int = 0

    def __post_init__(self):
        self.integrals = line_integrals(self.geometry, self.rods, self.level)
        self.beam = np.full(self.geometry.shape, self.I0)
        self.lamp = np.full((20, *self.geometry.shape[1:]), self.I0)

    def record(self):
        random = np.random.default_rng(self.seed)
        self.flats, self.darks, self.data = (
            np.float32(OFFSET + GAIN * (random.poisson(mean) + random.normal(0, SIGMA, mean.shape)))
            for mean in (self.lamp, 0 * self.lamp, self.beam * np.exp(-self.integrals))
        )
        return self

    def save(self, path, sense=1):
        """The file states no centre and no roll."""
        geometry, names = self.geometry, ("beam", "source_to_axis", "source_to_detector")
        datasets = {
            "exchange/data": self.data,
            "exchange/data_white": self.flats,
            "exchange/data_dark": self.darks,
            "exchange/theta": sense * geometry.angles,
            "geometry/source_z": geometry.source_z,
        }
        stated = {name: getattr(geometry, name) for name in names[: 1 + 2 * geometry.is_cone]}
        attributes = {
            "exchange/theta": {"units": "degrees"},
            "geometry": stated | {"column_pitch": 1},
        }
        write(path, {key: each for key, each in datasets.items() if each is not None}, attributes)
        return path

    def read(self, folder, **options):
        return read_scan(self.save(folder / "scan.h5"), **options)

    def beam_error(self, scan):
        """The scan's I0 over the true one, less 1, in the detector's own units."""
        return scan.I0 * value_of(scan, "gain") / (GAIN * self.beam) - 1


def value_of(scan, name):
    return scan.provenance["found"]["values"][name]["value"]


def flaws_of(scan):
    return {flaw["cause"]: flaw for flaw in scan.provenance["found"]["flaws"]}


def solved(scan, method="mpg", **settings):
    return reconstruct(scan, method, device="cpu", threads=1, **settings)


def disc(volume, x, y, radius, inner=-1):
    """The voxels (z, n) of a disc or an annulus."""
    _, ys, xs = volume.grid.coordinates()
    apart = np.hypot(xs - x, ys[:, None] - y)
    return volume.data[:, (apart < radius) & (apart > inner)]
