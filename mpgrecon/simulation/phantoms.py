"""Built-in objects. Lengths are mm, densities are relative to water, and axes are LPS."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from ..geometry import Geometry
from ..rois import NamedRoi
from .shapes import ENDLESS, Ellipsoid, Rod

FAT, MUSCLE, BLOOD, LIVER, LUNG = 0.92, 1.04, 1.07, 1.06, 0.22
DISC, MARROW, BONE = 1.1, 1.25, 1.8
RADIUS = 245.0  # every phantom fits within this distance of the axis
INSERTS = (900, 300, -100, 50, 20)  # HU
WATER_RADIUS, INSERT_RADIUS, DETAIL_RADIUS = 150.0, 15.0, 2.5
INSERT_RING, DETAIL_RING = 85.0, 43.0  # their distances from the axis

Shapes = Iterator[Ellipsoid | Rod]


def torso() -> Shapes:
    """An adult's chest with the arms down, from the liver to the top of the lungs."""
    yield Ellipsoid(FAT, (0, 0, -30), (163, 116, 620), turn=2)
    yield Ellipsoid(MUSCLE, (1, 2, -20), (151, 104, 560), turn=2)
    yield from _arm(x=-202, y=16, radius=37)
    yield from _arm(x=201, y=-4, radius=35)
    yield Ellipsoid(LUNG, (-76, 4, 22), (56, 76, 135), turn=-10)
    yield Ellipsoid(LUNG, (82, 12, 16), (48, 70, 128), turn=12)
    yield from _lung_vessels(hilum=(-44, 8, 12), center=(-76, 4, 22), seed=1)
    yield from _lung_vessels(hilum=(52, 18, 18), center=(82, 12, 16), seed=2)
    yield Ellipsoid(LIVER, (-52, -2, -92), (80, 76, 72), turn=20)
    yield Ellipsoid(FAT, (20, -32, -8), (62, 49, 66), turn=-32)
    yield Ellipsoid(MUSCLE, (20, -32, -8), (57, 44, 61), turn=-32)  # heart
    yield Ellipsoid(1.15, (38, -40, -10), (26, 19, 36), turn=-32)  # its chambers, with contrast
    yield Ellipsoid(1.10, (-6, -26, -2), (17, 22, 30), turn=-20)
    yield Rod(1.15, (22, 38, -300), (19, 32, 90), 12)  # aorta
    yield Rod(BONE, (30, 30, 2), (29, 29, 7), 2)  # a plaque on it
    yield Rod(0.0, (-6, 22, 28), (-2, 8, 300), 8)  # trachea
    yield from _spine()
    yield from _ribs()
    yield Rod(MARROW, (3, -95, -50), (2, -91, 110), 7)  # sternum
    # Lesions: three within 50 HU of their surroundings, and two nodules in the lungs.
    yield Ellipsoid(MUSCLE + 0.05, (-44, 88, 3), (9, 7, 9))
    yield Ellipsoid(MUSCLE - 0.04, (46, 90, -5), (8, 6, 8))
    yield Ellipsoid(LIVER - 0.04, (-60, -10, -48), (12, 12, 12))
    yield Ellipsoid(1.0, (-98, -24, 1), (6, 6, 6))
    yield Ellipsoid(0.45, (100, 38, -8), (8, 7, 7))


def _arm(x: float, y: float, radius: float) -> Shapes:
    for density, size, shift in (
        (FAT, 1.0, 0),
        (MUSCLE, 0.85, 0),
        (BONE, 0.32, 4),
        (MARROW, 0.17, 4),
    ):
        yield Rod(
            density, (x + shift, y - 14, -300), (x * 0.98 + shift, y + 14, 300), radius * size
        )


def _spine() -> Shapes:
    yield Rod(DISC, (-2, 64, -300), (3, 68, 300), 16)
    for z in range(-266, 290, 27):
        x, y = 0.5 + z / 120, 66 + z / 150
        yield Ellipsoid(BONE, (x, y, z), (20, 18, 12))
        yield Ellipsoid(MARROW, (x, y, z), (16.5, 14.5, 9.5))
        yield Rod(BONE, (x - 22, y + 27, z + 2), (x + 22, y + 27, z + 2), 4.5)
        yield Rod(BONE, (x, y + 28, z), (x, y + 40, z - 9), 4)


def _ribs() -> Shapes:
    """Arcs that leave the spine and slope down towards the sternum."""
    angles = np.radians(np.linspace(78, -62, 13))
    for side, lift in ((-1, 0.0), (1, 5.0)):
        for z in range(-104, 160, 27):
            points = [
                (
                    1 + side * 139 * np.cos(a),
                    3 + 92 * np.sin(a) + side * 5 * np.cos(a),
                    z + lift + 17 * a,
                )
                for a in angles
            ]
            for density, radius in ((BONE, 5.5), (MARROW, 2.8)):
                for start, end in pairwise(points):
                    yield Rod(density, start, end, radius)


def _lung_vessels(
    hilum: tuple[float, float, float], center: tuple[float, float, float], seed: int
) -> Shapes:
    """Trunks that fan out from the hilum, each with two thinner branches."""
    # RandomState's stream is frozen, so the phantom is the same under every NumPy.
    random = np.random.RandomState(seed)
    for _ in range(12):
        direction = random.normal(size=3)
        tip = center + direction / np.linalg.norm(direction) * (30, 48, 75)
        yield Rod(BLOOD, hilum, tuple(tip), 2.6)
        for _ in range(2):
            fork = hilum + (tip - hilum) * random.uniform(0.5, 0.9)
            yield Rod(BLOOD, tuple(fork), tuple(tip + random.uniform(-14, 14, 3)), 1.4)


def shepp_logan() -> Shapes:
    """The head of Shepp and Logan (1974) with its original contrasts, as ellipsoids."""
    rows = [  # density, centre, radii, turn, in units of 125 mm
        (2.00, (0, 0, 0), (0.69, 0.92, 0.81), 0),
        (1.02, (0, -0.0184, 0), (0.6624, 0.874, 0.78), 0),
        (1.00, (0.22, 0, 0), (0.11, 0.31, 0.22), -18),
        (1.00, (-0.22, 0, 0), (0.16, 0.41, 0.28), 18),
        (1.03, (0, 0.35, 0), (0.21, 0.25, 0.41), 0),
        (1.03, (0, 0.1, 0), (0.046, 0.046, 0.05), 0),
        (1.03, (0, -0.1, 0), (0.046, 0.046, 0.05), 0),
        (1.03, (-0.08, -0.605, 0), (0.046, 0.023, 0.05), 0),
        (1.03, (0, -0.605, 0), (0.023, 0.023, 0.02), 0),
        (1.03, (0.06, -0.605, 0), (0.023, 0.046, 0.02), 0),
    ]
    for density, (x, y, z), (a, b, c), turn in rows:
        yield Ellipsoid(density, (125 * x, 125 * y, 125 * z), (125 * a, 125 * b, 125 * c), turn)


def inserts() -> Shapes:
    """A water cylinder of 300 mm. Each contrast has a rod of 30 mm, and one of 5 mm further in."""

    def rod(hu: float, x: float, y: float, radius: float) -> Rod:
        return Rod(1 + hu / 1000, (x, y, -ENDLESS), (x, y, ENDLESS), radius)

    yield rod(0, 0, 0, WATER_RADIUS)
    for place, hu in enumerate(INSERTS):
        yield rod(hu, *on_ring(INSERT_RING, place), INSERT_RADIUS)
        yield rod(hu, *on_ring(DETAIL_RING, place), DETAIL_RADIUS)


def insert_rois(geometry: Geometry) -> list[NamedRoi]:
    """The regions of the phantom "inserts" in a scanner: one within each large rod, and the water
    between those and in the middle."""
    scale = scale_in(geometry)
    inside, around = scale * INSERT_RADIUS * 2 / 3, scale * INSERT_RADIUS * 2
    rois = [
        NamedRoi(f"rod {hu} HU", *on_ring(scale * INSERT_RING, place), inside)
        for place, hu in enumerate(INSERTS)
    ]
    rois += [
        NamedRoi(f"background {place + 1}", *on_ring(scale * INSERT_RING, place + 0.5), around)
        for place in range(len(INSERTS))
    ]
    return [*rois, NamedRoi("background middle", 0.0, 0.0, around)]


def on_ring(radius: float, place: float) -> tuple[float, float]:
    """The x and y of one of the `INSERTS`, or of a place between two."""
    angle = 2 * np.pi * place / len(INSERTS)
    return float(radius * np.cos(angle)), float(radius * np.sin(angle))


def scale_in(geometry: Geometry) -> float:
    """The factor on a phantom's size.

    In a smaller scanner a phantom shrinks and grows denser, and casts the same shadows.
    """
    return min(1.0, geometry.field_radius / RADIUS)


PHANTOMS: dict[str, Callable[[], Shapes]] = {
    "torso": torso,
    "shepp-logan": shepp_logan,
    "inserts": inserts,
}
