"""Each column's spectrum, from a scan of a cylinder of water.

The cylinder's edges give each ray's length in water, whatever the beam. A tube's spectrum and a
bowtie are then fitted to what those lengths let through. So the calibration also holds for thicker
objects, and for the columns beside the cylinder, of which the flat alone tells.
"""

from functools import cache

import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from ..materials import mass_attenuation
from ..scan import Scan
from ..spectrum import Spectrum
from .bowtie import dimming_in

VIEW_GROUPS, COLUMN_GROUPS = 24, 128
EDGE_LEVELS = 0.1, 0.2  # of the thickest ray's line integral
INNER = 0.95  # of the radius; farther out, blur and a small error in it change the length too much
# The likeliest tube voltage in kV, and filter in g/cm² of aluminium; the deviations of their logs.
TUBE, TUBE_DEVIATIONS = (120.0, 2.0), (0.3, 1.0)
KNOTS, DIMMING_DEVIATION = 16, 0.3  # of what the flat does not tell; as a share of it too
ACCURACY, MOST_MISFIT = 1e-3, 0.01  # of a line integral: that of the fit, and of the phantom
REMEDY = "scan a cylinder of water alone, upright and wholly within the field of view"


def calibrate_water(scan: Scan, name: str) -> Spectrum:
    """Each column's spectrum, from a few rows, in mm, of the scan of that `name`."""
    from scipy.optimize import least_squares

    geometry, usable = scan.geometry, np.isfinite(scan.counts)
    direct = scan.counts - (0 if scan.background is None else scan.background)
    photons, blank = (np.where(usable, each, 0).sum(axis=1) for each in (direct, scan.I0))
    distances, radius = _cylinder(photons, blank, geometry, name)
    lengths = 2 * np.sqrt((radius**2 - distances**2).clip(0)) * geometry.obliquity().mean(axis=0)
    flat = dimming_in(np.where(usable.any(axis=0), scan.I0, np.nan), geometry).clip(0)

    wide = max(1, geometry.columns // COLUMN_GROUPS)
    columns = range(0, geometry.columns - wide + 1, wide)
    groups = np.array_split(geometry.view_order, min(VIEW_GROUPS, geometry.views))

    def boxes(rays: np.ndarray) -> np.ndarray:
        sums = np.array([rays[views].sum(axis=0, dtype=float) for views in groups])
        return sums[:, : len(columns) * wide].reshape(len(groups), -1, wide).sum(axis=2)

    is_inner = boxes(np.abs(distances) > INNER * radius) == 0
    signal, open_beam = boxes(photons).clip(1), boxes(blank).clip(1)
    measured, used = np.log(open_beam / signal), is_inner & (signal > 1)
    if used.sum() < KNOTS:
        raise InputError(f"the object in {name} is too small or too dark to calibrate from", REMEDY)
    # The length that lets as much through as a box's own lengths do together.
    rate = np.median(measured[used] / (boxes(lengths * blank) / open_beam)[used])
    typical = -np.log((boxes(np.exp(-rate * lengths) * blank) / open_beam).clip(1e-30)) / rate
    noise = np.sqrt(signal + boxes(usable.sum(axis=1)) * scan.sigma**2) / signal
    # The boxes of one column share the fit's error, so more of them do not make it smaller.
    errors = np.hypot(noise, ACCURACY * measured * np.sqrt(len(groups)))
    places = np.linspace(0, KNOTS - 1, geometry.columns)

    def beam(values: np.ndarray, dimming: np.ndarray, at: np.ndarray) -> Spectrum:
        more = np.interp(at, range(KNOTS), values[3:]) + values[2] * dimming
        tube = _tube(*np.exp(values[:2] * TUBE_DEVIATIONS) * TUBE)
        return tube.behind("Al", dimming + DIMMING_DEVIATION * more)

    merged = [each[: len(columns) * wide].reshape(-1, wide).mean(axis=1) for each in (flat, places)]

    def misfit(values: np.ndarray) -> np.ndarray:
        spectrum = beam(values, *merged)
        return (spectrum.hardened(typical * spectrum.mu_water) - measured)[used]

    fit = least_squares(
        lambda values: np.append(misfit(values) / errors[used], values),
        np.zeros(3 + KNOTS),
        bounds=(-5, 5),
        ftol=1e-3,
    )
    left = np.mean(misfit(fit.x) ** 2 - 2 * noise[used] ** 2) / np.mean(measured[used] ** 2)
    if left > MOST_MISFIT**2:
        raise InputError(
            f"{name} is {np.sqrt(left):.1%} from a cylinder of water in any tube's beam",
            f"{REMEDY}; check the geometry's lengths",
        )
    return beam(fit.x, flat, places)


@cache
def _tube(voltage: float, filter_mass: float) -> Spectrum:
    """Kramers's law behind aluminium, as a detector that integrates energy weighs it."""
    energies = np.linspace(0.05, 1, 48) * voltage
    passed = np.exp(-filter_mass * mass_attenuation("Al", energies))
    return Spectrum.of_energies(energies, (voltage - energies).clip(0) * passed)


def _cylinder(
    photons: np.ndarray, blank: np.ndarray, geometry: Geometry, name: str
) -> tuple[np.ndarray, float]:
    """Each ray's signed distance in mm from the cylinder's axis, (views, columns); its radius."""
    from scipy.optimize import least_squares

    with np.errstate(invalid="ignore", divide="ignore"):
        integrals = np.nan_to_num(-np.log(photons.clip(1) / blank), neginf=np.inf, posinf=0)
    thickest = np.median(np.quantile(integrals, 0.9, axis=1))
    levels, views, edges = np.square(np.multiply(EDGE_LEVELS, thickest)), [], []
    for view, squares in enumerate(integrals.clip(0, 2 * abs(thickest)) ** 2):
        for side in (-1, 1):
            line, at = squares[::side], np.arange(geometry.columns)[::side]
            if line[0] < levels[0] / 4 and levels[1] < line.max():
                # Near an edge, a chord's square grows in step with the depth.
                low, high = np.interp(levels, np.maximum.accumulate(line), at)
                edges.append(low - (high - low) * levels[0] / (levels[1] - levels[0]))
                views.append((view, -side))
    if len(edges) < geometry.views / 2 or thickest <= 0:
        raise InputError(f"{name} shows no object with air beside it", REMEDY)
    seen, sides = np.transpose(views)
    angles, places = np.radians(geometry.angles), np.array(edges)

    def off_axis(x: float, y: float, turn: np.ndarray, columns: np.ndarray) -> np.ndarray:
        direction = turn + geometry.fan_angles(columns)
        return geometry.axis_distances(columns) - x * np.cos(direction) - y * np.sin(direction)

    def misplaced(circle: np.ndarray) -> np.ndarray:
        return sides * off_axis(circle[0], circle[1], angles[seen], places) - circle[2]

    pixel = geometry.column_pitch / geometry.magnification
    start = [0, 0, np.median(misplaced(np.zeros(3)))]
    fit = least_squares(misplaced, start, loss="soft_l1", f_scale=pixel)
    x, y, radius = fit.x
    if np.median(np.abs(fit.fun)) > max(MOST_MISFIT * radius, pixel):
        raise InputError(f"the object in {name} is not round", REMEDY)
    return off_axis(x, y, angles[:, None], np.arange(geometry.columns)), float(radius)
