"""The column of the rotation axis, from the two times that a scan meets the same line."""

from collections.abc import Callable
from itertools import product

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..backend import workers
from ..distributed import Communicator, local_views
from ..errors import InputError
from ..finding import Diagnosis, Finding
from ..geometry import Geometry
from ..geometry.geometry import GAP_STEPS
from ..offsets import moved_back
from ..raw.frames import BLOCK_VALUES
from ..tuning.merged_rays import smoothed_transmission
from .photons import Readings

BAND_ROWS, MOST_BANDS = 8, 5  # rows that are added up against the noise, and such sums
HELICAL_BAND = 8  # a helix's band is at most this part of the rows, so that it follows the feed
CONFIRMS_MIDDLE = 0.5  # pixels: the accuracy of the search
CONFIRMED = "the detector's middle, as the readings confirm"
LEAST_COLUMNS = 16
MOST_SHORTFALL = 4.0  # degrees, or two steps, by which the views may miss a half turn
LEAST_SPAN = 120.0  # degrees, for the centre of mass, which needs no opposite views
NEAREST_EDGE = 1.0  # columns from the centre; with less, nothing is seen from both sides
HALF_TURN_BELOW = 200.0  # degrees; a shorter parallel scan has too few opposite rays to compare
ENCLOSED_EDGE = 0.03  # of the largest line integral: less at both edges is an object within view
FAINT = 40.0  # an object is faint if its line integrals are within this many times their noise
FEW_PHOTONS, DARK_QUANTILE = 300, 0.25  # a scan is starved if this share of its sums has fewer

MOST_VIEWS = 720  # of a half turn; more only cost time
PADDING, STEPS_PER_PIXEL = 4, 16  # of the correlation: against wrapping, and to resolve the centre
BLOCK_FREQUENCIES = 64  # at a time: all at once would take more memory than a slab
WIDEST_OBJECT, SPARE_HARMONICS = 0.6, 2  # its radius in detector widths; the leakage past it

LEAST_OVERLAP = 0.04  # of the columns, between a view and its mirror image
LEAST_MARGIN = 3.0  # columns, to the same end on a narrow detector
BLUR = 1.5  # columns; more than interpolation's own, which lowers the noise at half pixels
LEAST_PAIRS = 16  # of opposite rays; fewer agree by chance
LEAST_SPREAD = 1e-9  # the variance of line integrals that differ only by rounding
# Mismatches over the spread: of rays that have nothing in common, and of an object's two flanks.
UNRELATED, OPPOSED = 0.85, 1.5
COARSE_TRIALS = 128  # across the detector
COARSE_VIEWS, FINER_SEARCHES = 32, ((0.5, 120), (0.1, 360))  # then each (step, most views)


class CenterAtLimit(InputError):
    """The best centre is the last that was tried, or none fits. The true one may lie beyond."""

    def __init__(self, column: float | None) -> None:
        place = "with no fit" if column is None else f"at its limit, column {column:.1f}"
        super().__init__(f"the search for the centre ended {place}", "give it with --center")


def check_center(
    photons: Readings,
    geometry: Geometry,
    comm: Communicator,
    *,
    required: bool,
    expects_middle: bool,
) -> tuple[float, Finding]:
    """The axis's column in `geometry`, whose own centre is the detector's middle.

    Unless a centre is `required`, the middle stands in for one that cannot be found. With
    `expects_middle` it is also kept if the readings agree, since a file that describes its
    geometry means the middle by saying nothing.
    """
    middle, mine, rows = geometry.center_column, local_views(comm, geometry), bands(geometry)
    sums = np.zeros((3, geometry.views, len(rows), geometry.columns), np.float32)
    # All bands of a few views together, since a packed frame is unpacked whole.
    runs = workers.runs(len(mine), geometry.rows * geometry.columns, BLOCK_VALUES)
    parts = [mine] if photons.is_stored_by_row else [mine[run] for run in runs]

    def add_up(job: tuple[np.ndarray, tuple[int, range]]) -> None:
        views, (index, band) = job
        counts, blank = photons.read(views, band)
        usable = ~np.isnan(counts)
        if usable.all():
            number = np.float32(len(band))
        else:
            counts, blank = np.nan_to_num(counts, copy=False), blank * usable
            number = usable.sum(axis=1, dtype=np.float32)
        sums[0, views, index], sums[1, views, index] = counts.sum(axis=1), blank.sum(axis=1)
        sums[2, views, index] = number * np.float32(photons.sigma**2)

    workers.for_each(add_up, product(parts, enumerate(rows)))
    counts, blank, variance = (
        moved_back(layer, geometry.axis_shifts[:, 0], axis=2) for layer in comm.allreduce_sum(sums)
    )
    seen = blank.any(axis=(1, 2))
    try:
        if not seen.all() and seen.sum() > 1:
            counts, blank, variance = counts[seen], blank[seen], variance[seen]
            geometry = geometry[np.flatnonzero(seen)]
        found = find_center(counts, blank, variance, geometry)
    except InputError as error:
        if required:
            raise
        warning = f"taking the detector's middle for the centre: {error}"
        origins = {"center_column": "the detector's middle"}
        if expects_middle and not isinstance(error, CenterAtLimit):
            return middle, Finding(origins, warnings=[warning])
        severity = "poor" if isinstance(error, CenterAtLimit) else "doubtful"
        diagnosis = Diagnosis("centre of rotation", 0, "centres found", warning, severity=severity)
        return middle, Finding(origins, diagnoses=[diagnosis])
    if expects_middle and not required and abs(found - middle) < CONFIRMS_MIDDLE:
        return middle, Finding({"center_column": CONFIRMED})
    return found, Finding({"center_column": "found from the readings"})


def bands(geometry: Geometry) -> list[range]:
    """The rows to read: near the source's plane for a cone, spread out for a parallel beam.

    A helix moves on between a ray and its opposite, so it takes two bands a half turn's feed apart.
    """
    middle, count = geometry.center_row, min(BAND_ROWS, geometry.rows)
    if not geometry.is_level:  # then only the sums over all rows are mirror images
        return [range(geometry.rows)]
    if geometry.is_helical:
        order, angles = geometry.view_order, geometry.unwrapped_angles
        feed = np.polyfit(angles, geometry.source_z[order], 1)[0] * 180
        shift = feed / 2 * geometry.magnification / geometry.row_pitch
        centers = [middle + shift, middle - shift]
        count = max(1, min(count, geometry.rows // HELICAL_BAND))
    elif geometry.is_cone:
        centers = [middle]
    else:
        spots = min(MOST_BANDS, max(1, geometry.rows // count))
        centers = list((np.arange(spots) + 0.5) * geometry.rows / spots - 0.5)
    starts = [int(np.clip(round(c - (count - 1) / 2), 0, geometry.rows - count)) for c in centers]
    return [range(start, start + count) for start in starts]


def find_center(
    photons: np.ndarray, blank: np.ndarray, variance: np.ndarray, geometry: Geometry
) -> float:
    """The axis's column, from the bands' summed readings, I0 and σ², each of shape (views, bands,
    columns)."""
    order, angles = geometry.view_order, geometry.unwrapped_angles
    sinograms = [
        fill_gaps(
            -np.log(
                smoothed_transmission(
                    *(a[order, band : band + 1] for a in (photons, blank, variance))
                )
            )
        )[:, 0]
        for band in range(photons.shape[1])
    ]
    step = float(np.median(np.diff(np.unique(angles))))
    span = angles[-1] - angles[0] + step
    total = np.sum(sinograms, axis=0)
    noise = np.sqrt(len(sinograms) / max(float(np.median(photons)), 1))
    depth = float(np.quantile(total, 0.999))
    enclosed = np.abs(total[:, [0, -1]].mean(axis=0)).max() < ENCLOSED_EDGE * depth + noise
    short = span < 180 - max(2 * step, MOST_SHORTFALL)
    by_mass = enclosed and geometry.kind == "parallel" and span > LEAST_SPAN
    if (short and not by_mass) or geometry.columns < LEAST_COLUMNS:
        raise InputError(
            f"the centre cannot be found from {span:.0f} degrees and {geometry.columns} columns",
            "give it with --center",
        )
    if not geometry.is_cone and span < HALF_TURN_BELOW:
        # The join of two half turns rests on a few views, which need photons. The centre of mass
        # uses every view, but an error in the flats pulls it aside.
        starved = np.quantile(photons, DARK_QUANTILE) < FEW_PHOTONS
        gap = span < 180 - step / 2  # the views of the join were not taken, or are lost
        if enclosed and (starved or gap or depth < FAINT * noise):
            center = _from_mass(total, angles)
        else:
            center = _from_half_turn(sinograms, angles)
        if not NEAREST_EDGE < center < geometry.columns - 1 - NEAREST_EDGE:
            raise CenterAtLimit(center)
        return center
    pairs = [(sinograms[0], sinograms[1])] if geometry.is_helical else [(s, s) for s in sinograms]
    return _from_opposite_rays(pairs, angles, geometry)


def _at_angles(sinogram: np.ndarray, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Linear interpolation; `wanted` is (views, 1) or has an angle for each element."""
    place = np.interp(wanted, angles, np.arange(len(angles)))
    below = place.astype(int).clip(0, len(angles) - 2)
    columns = np.arange(sinogram.shape[1])
    return sinogram[below, columns] * (below + 1 - place) + sinogram[below + 1, columns] * (
        place - below
    )


def _from_mass(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """A parallel view's centre of mass is the centre plus a sinusoid of the angle."""
    places = (sinogram * np.arange(sinogram.shape[1])).sum(axis=1) / sinogram.sum(axis=1).mean()
    radians = np.radians(angles)
    waves = np.stack([np.ones_like(radians), np.cos(radians), np.sin(radians)], axis=1)
    mass = sinogram.sum(axis=1) / sinogram.sum(axis=1).mean()
    return float(
        np.linalg.lstsq(waves * mass[:, None], places)[0][0].clip(0, sinogram.shape[1] - 1)
    )


def _from_half_turn(sinograms: list[np.ndarray], angles: np.ndarray) -> float:
    """The axis's column at which the mirrored half turn joins the first smoothly (Vo et al. 2014).

    A true sinogram has no energy at angular harmonics above 2π r f, for an object of radius r.
    The energy there is a cross-correlation in the shift, so one FFT tries every centre.
    """
    views, columns = min(len(angles), MOST_VIEWS), sinograms[0].shape[1]
    even = angles[0] + 180 * np.arange(views)[:, None] / views
    length, fine = PADDING * columns, STEPS_PER_PIXEL
    harmonics = np.fft.fftfreq(2 * views, 1 / (2 * views))[:, None]
    frequencies = np.fft.rfftfreq(length)
    signs, cross = (-1) ** harmonics, np.zeros(frequencies.size, complex)
    # No harmonic lies beyond the limit at the higher frequencies.
    limits = 2 * np.pi * frequencies * WIDEST_OBJECT * columns + SPARE_HARMONICS
    count = int(np.searchsorted(limits, views))
    for sinogram in sinograms:
        # Slopes, unlike levels, are near zero at the edges even when the object is cut off.
        slopes = np.gradient(_at_angles(sinogram, angles, even), axis=1)
        across = np.fft.rfft(slopes, length)
        for some in workers.runs(count, 1, BLOCK_FREQUENCIES):
            spectrum = np.fft.fft(across[:, some], 2 * views, axis=0)
            mirrored = -np.roll(spectrum[::-1], 1, axis=0).conj() * signs
            weights = (np.abs(harmonics) > limits[some]) * _clarity(across[:, some], harmonics)
            cross[some] += (spectrum * mirrored.conj() * weights).sum(axis=0)
    energy = np.fft.irfft(cross, length * fine)[: 2 * (columns - 1) * fine]
    return float(energy.argmin() / (2 * fine))


def _clarity(waves: np.ndarray, harmonics: np.ndarray) -> np.ndarray:
    """Wiener's weights (harmonics, frequencies), from the rows' transforms (views, frequencies).

    A bad join is a step, whose harmonics fall as 1 / n. Where the noise outweighs them, it would
    make a sharp minimum of its own.
    """
    views = len(waves)
    noise = np.mean(np.abs(np.diff(waves, 2, axis=0)) ** 2, axis=0) / 6
    step = (np.mean(np.abs(waves) ** 2, axis=0) - noise * (1 + 3 / np.sqrt(views))).clip(0)
    return step / (step + views * noise * np.sin(np.pi * harmonics / (2 * views)) ** 2 + 1e-30)


def opposite_mismatch(
    pairs: list[tuple[np.ndarray, np.ndarray]], angles: np.ndarray, geometry: Geometry
) -> Callable[[float, int], float]:
    """How badly the ray (θ, γ) agrees with (θ + π + 2γ, -γ), at a centre and in so many views.

    Each pair has the sinograms (views, columns) of the first and of the second ray, at `angles`.
    """
    from scipy.ndimage import gaussian_filter1d

    columns = np.arange(geometry.columns)
    pairs = [
        (gaussian_filter1d(a, BLUR, axis=1), gaussian_filter1d(b, BLUR, axis=1)) for a, b in pairs
    ]
    closed = geometry.is_full_turn and not geometry.is_helical

    gaps = np.diff(angles)
    widest_gap = max(GAP_STEPS * np.median(np.diff(np.unique(angles))), np.quantile(gaps, 0.9))

    def mismatch(center: float, most_views: int) -> float:
        own = columns[(2 * center - columns >= 0) & (2 * center - columns <= columns[-1])]
        mirror = 2 * center - own
        left = mirror.astype(int).clip(0, geometry.columns - 2)
        views = slice(None, None, -(-len(angles) // most_views))
        fan = np.degrees(geometry.fan_angles(own - center + geometry.center_column))
        opposite = angles[views, None] + 180 + 2 * fan
        if closed:
            opposite = (opposite - angles[0]) % 360 + angles[0]
        after = np.searchsorted(angles, opposite).clip(1, len(angles) - 1)
        measured = (opposite <= angles[-1]) & (gaps[after - 1] <= widest_gap)
        error = spread = 0.0
        for first, second in pairs if measured.sum() > LEAST_PAIRS else []:
            ours = first[views][:, own][measured]
            below, above = (
                _at_angles(second[:, at], angles, opposite)[measured] for at in (left, left + 1)
            )
            theirs = below + np.broadcast_to(mirror - left, measured.shape)[measured] * (
                above - below
            )
            error += float(np.mean((ours - theirs) ** 2))
            spread += float(ours.var() + theirs.var())
        return error / spread if spread > LEAST_SPREAD else np.inf

    return mismatch


def _from_opposite_rays(
    pairs: list[tuple[np.ndarray, np.ndarray]], angles: np.ndarray, geometry: Geometry
) -> float:
    """The centre at which opposite rays agree best."""
    mismatch, columns = opposite_mismatch(pairs, angles, geometry), range(geometry.columns)
    margin = max(LEAST_MARGIN, LEAST_OVERLAP * geometry.columns / 2)
    best, reach = columns[-1] / 2, columns[-1] / 2 - margin
    for step, most_views in (
        (max(1.0, geometry.columns / COARSE_TRIALS), COARSE_VIEWS),
        *FINER_SEARCHES,
    ):
        trials = (best + step * np.arange(-int(reach / step), int(reach / step) + 1)).clip(
            margin, columns[-1] - margin
        )
        scores = [mismatch(center, most_views) for center in trials]
        if not np.isfinite(scores).any():
            raise InputError(
                "the views show nothing to find the centre by", "give it with --center"
            )
        if min(scores) > UNRELATED and max(filter(np.isfinite, scores)) > OPPOSED:
            raise CenterAtLimit(None)
        best, reach = float(trials[np.argmin(scores)]), step * (2 if step >= 1 else 1)
    if min(best, columns[-1] - best) < margin + FINER_SEARCHES[0][0]:
        raise CenterAtLimit(best)
    return best
