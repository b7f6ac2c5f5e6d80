"""Seeded scans with one flaw each, of a random size, for judging the verdict.

The flaws that are HELD_OUT were not run until the audit's limits had been set.
"""

import tempfile
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import bodies
import numpy as np
from scipy import ndimage

from mpgrecon import Geometry, Volume, read_scan
from mpgrecon.backend import CpuBackend
from mpgrecon.io.scans.writer import store_measurement
from mpgrecon.simulation import Measurement, expose

SUBJECTS = ("torso", "pelvis", "skull", "neck", "shepp-logan", "mouse", "heart")
KINDS = ("parallel", "fan", "parallel turn", "cone", "fan", "helical")
FIELD, FRAMES, OFFSET = 540.0, 20, 500.0  # mm across; flats and darks; a reading with no beam
body = cache(bodies.body)


def scanner(kind, columns):
    views, pitch = min(columns * 3 // 2, 1200), FIELD / columns
    if kind.startswith("parallel"):
        angles = np.arange(views) * (360 if "turn" in kind else 180) / views
        return Geometry(angles, 1, columns, "parallel", pitch, pitch, columns / 2 - 0.3)
    turns = np.arange(views * (2 if kind == "helical" else 1)) / views
    rows = {"fan": 1, "cone": 6, "helical": 4}[kind]
    return Geometry(
        360 * turns,
        rows,
        columns,
        "cone",
        1.6 * pitch,
        1.6 * pitch,
        columns / 2 - 0.3,
        detector="flat" if kind == "cone" else "arc",
        source_to_axis=2 * FIELD,
        source_to_detector=3.2 * FIELD,
        source_z=(kind == "helical") * rows * pitch * (turns - turns.mean()),
    )


@dataclass(frozen=True)
class Clean:
    """A flawless scan, whose thickest rays have the line integral `depth`."""

    kind: str
    columns: int
    subject: str
    I0: float
    sigma: float
    depth: float
    seed: int

    @classmethod
    def drawn(cls, seed, columns, doses):
        """Kinds and objects take turns. Wide scans have one row, for the time that they take."""
        random = np.random.default_rng(seed)
        kind = KINDS[seed % (len(KINDS) if columns <= 256 else 3)]
        dose = float(np.exp(random.uniform(*np.log(doses))))
        depth = min(random.uniform(1, 7), np.log(dose / 4))
        sigma = min(random.uniform(0, 30), np.sqrt(dose) / 3)
        return cls(kind, columns, SUBJECTS[seed % len(SUBJECTS)], dose, sigma, depth, seed)

    @cached_property
    def geometry(self):
        return scanner(self.kind, self.columns)

    @cached_property
    def _exposure(self):
        return expose(self.geometry, None, body(self.subject), CpuBackend(1))

    @cached_property
    def exposure(self):
        return self._exposure.scaled(self.depth / float(self._exposure.integrals.max()))

    def seen(self, geometry=None, subject=None):
        """The line integrals in another geometry, or of another volume at the same density."""
        if subject is not None:
            return expose(self.geometry, None, subject, CpuBackend(1)).integrals
        found = expose(geometry, self.geometry.default_grid(), body(self.subject), CpuBackend(1))
        return found.integrals * (self.depth / float(self._exposure.integrals.max()))

    def measured(self, flaw=None, size=0.0, control=False):
        """`size` goes from 0 for a slight flaw to 1 for a gross one.

        A flaw may need another dose or noise to show. Its `control` has those, and no flaw.
        """
        shot = Shot(self, size)
        if flaw:
            FLAWS[flaw](shot)
        if control:
            spoilt, shot = shot, Shot(self, size)
            shot.I0, shot.sigma = spoilt.I0, spoilt.sigma
        return shot.recorded()


class Shot:
    """The parts of one scan, which a flaw changes before it is recorded."""

    def __init__(self, clean, size):
        self.clean, self.size, self.random = clean, size, np.random.default_rng(clean.seed + 1)
        self.geometry, self.truth = clean.geometry, clean.exposure.truth
        self.p, self.I0, self.sigma = clean.exposure.integrals, clean.I0, clean.sigma
        self.time = np.linspace(0, 1, self.geometry.views)[:, None, None]
        self.across = np.arange(clean.columns) - self.geometry.center_column
        self.light, self.stored, self.darks = (lambda t: t), (lambda frames: frames), FRAMES

    def between(self, low, high):
        return low * (high / low) ** self.size

    def warp(self, shifts):
        """Moves each reading's ray by so many columns."""
        places = np.indices(self.p.shape, np.float32)
        places[2] += shifts
        self.p = ndimage.map_coordinates(self.p, places, order=3, mode="nearest")

    def beads(self, count, radius, times):
        """Adds round rods of so many times water's attenuation, and returns their integrals."""
        _, y, x = self.truth.grid.coordinates()
        spots = self.random.uniform(-70, 70, (count, 2))
        rods = sum(np.hypot(x - p, y[:, None] - q) < radius for p, q in spots).clip(max=1)
        data = np.broadcast_to(rods * times * self.truth.mu_water, self.truth.grid.shape)
        added = Volume(data.astype(np.float32), self.truth.grid)
        self.truth = replace(self.truth, data=self.truth.data + added.data)
        return self.clean.seen(subject=added)

    def recorded(self):
        noise, frame = np.random.default_rng(self.clean.seed), self.p.shape[1:]
        means = (
            self.I0 * self.light(np.exp(-self.p.astype(float))).clip(0),
            np.full((FRAMES, *frame), self.I0),
            np.zeros((self.darks, *frame)),
        )
        frames = (noise.poisson(m) + noise.normal(OFFSET, self.sigma, m.shape) for m in means)
        frames = (self.stored(each).astype(np.float32) for each in frames)
        return Measurement(*frames, self.geometry, self.truth.grid, self.truth)


def as_read(measured):
    with tempfile.TemporaryDirectory() as folder:
        store_measurement(measured, {}, path := Path(folder, "scan.h5"))
        return read_scan(path)


def jitter(s):
    s.warp(s.random.normal(0, s.between(0.3, 4), s.time.shape))


def slip(s):
    turn = np.radians(s.geometry.angles)[:, None, None]
    s.warp(s.between(1, 12) * ((s.time > 0.55) - 0.45) * np.cos(turn))


def stage_drift(s):
    s.warp(s.between(1, 12) * (s.time - 0.5))


def wrong_centre(s):
    s.warp(s.between(0.5, 6))


def swapped_part(s):
    s.p = s.p + (s.time > 0.5) * s.beads(3, s.between(10, 40), 1.0)


def pixel_gains(s):
    s.p = s.p + s.random.normal(0, s.between(0.003, 0.08), s.p.shape[1:])


def nonlinear_pixels(s):
    s.p = s.p * s.random.normal(1, s.between(0.002, 0.03), s.p.shape[2])


def few_darks(s):
    s.darks, s.sigma = 2, s.between(0.1, 2) * s.I0 * np.exp(-s.clean.depth)


def scatter(s):
    share = s.between(0.1, 3) * np.exp(-s.clean.depth)
    s.light = lambda t: (t + share) / (1 + share)


def hardening(s):
    """At the same mean level, as a scanner that is calibrated on the object would have it."""
    bent = np.log1p(s.between(0.1, 2) * s.p / s.clean.depth)
    s.p = bent * (s.p.sum() / bent.sum())


def metal(s):
    dense = s.beads(3, s.between(4, 12), 12.0)
    s.p = s.p + np.log1p(dense) * 1.5


def clipped(s):
    s.sigma = s.between(0.5, 8) * s.I0 * np.exp(-s.clean.depth)
    s.stored = lambda frames: (frames - OFFSET).clip(0)


def saturated(s):
    s.I0, s.sigma, longer = 12000.0, min(s.sigma, 20), s.between(1.4, 5)
    s.light, s.stored = (lambda t: longer * t), lambda frames: frames.round().clip(max=2**14 - 1)


def short_arc(s):
    kept = s.geometry.angles < 180 - s.between(5, 60)
    s.p, s.geometry = s.p[kept], s.geometry[kept]


def modulated_tube(s):
    """Behind a wide shell, which leaves no air to follow the tube by."""
    wide = np.sqrt(1 - (s.across / (0.52 * len(s.across))) ** 2)
    swing = s.between(0.03, 0.4) * np.cos(2 * np.radians(s.geometry.angles))[:, None, None]
    s.p = s.p + swing * (0.5 + wide / 2)


def phase_fringes(s):
    bend = s.between(0.3, 6)
    s.light = lambda t: t - bend * ndimage.gaussian_filter1d(t, 0.8, axis=2, order=2)


def angle_scale(s):
    angles = s.geometry.angles
    angles = angles + s.between(0.005, 0.08) * (angles - angles.mean())
    s.p = s.clean.seen(s.geometry.replaced(angles=angles))


def angle_jitter(s):
    angles = s.geometry.angles + s.random.normal(0, s.between(0.2, 4), s.geometry.views)
    s.p = s.clean.seen(s.geometry.replaced(angles=angles))


def swelling(s):
    s.warp(s.across * s.between(0.005, 0.08) * (s.time - 0.5))


def breathing(s):
    s.warp(s.across * s.between(0.003, 0.04) * np.sin(7 * np.pi * s.time))


def distortion(s):
    """An optical one about the detector's middle, which is off the axis."""
    u = s.across / len(s.across) * 2 + 0.3
    s.warp(s.between(1, 15) * (u**3 - 0.027))


def afterglow(s):
    share, tail = s.between(0.02, 0.4), np.exp(-np.arange(60) / 15)
    glow = lambda t: ndimage.convolve1d(t, tail / tail.sum(), axis=0, origin=-30)  # noqa: E731
    s.light = lambda t: (1 - share) * t + share * glow(t)


def glare(s):
    share = s.between(0.01, 0.3)
    s.light = lambda t: t + share * (ndimage.gaussian_filter1d(t, len(s.across) / 20, axis=2) - t)


def dark_drift(s):
    rise = s.between(0.1, 3) * np.exp(-s.clean.depth)
    s.light = lambda t: t + rise * s.time


SEEN = (
    *(jitter, slip, stage_drift, wrong_centre, swapped_part, pixel_gains, nonlinear_pixels),
    *(few_darks, scatter, hardening, metal, clipped, saturated, short_arc, modulated_tube),
    phase_fringes,
)
HELD_OUT = (
    *(angle_scale, angle_jitter, swelling, breathing, distortion, afterglow, glare, dark_drift),
)
FLAWS = {flaw.__name__: flaw for flaw in SEEN + HELD_OUT}
CHANGE_THE_DOSE = ("few_darks", "clipped", "saturated")
