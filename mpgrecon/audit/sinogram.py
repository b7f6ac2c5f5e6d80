"""Figures of the residuals as they lie in the sinogram: what no image has explained."""

import numpy as np

from ..model import excess_of
from ..scan import Scan
from .comparison import CLEAR, ERRORS, NARROWEST, Boxes, Comparison

# Of the noise's variance: what the prior's smoothing may add to a covariance, and what it may add
# together with the flats' noise.
SMOOTHING, SLACK = 0.1, 0.5
NOISE_SLACK = 2.0  # times the model's variance, which flats and a detector's blur add to
LEAST_VOXELS = 4  # across a box, so that the voxels' own coarseness cancels in it
DARKEST, SHADED = 0.03, 0.2  # of the rays through the object, which have this share of its depth


def share(excess: float, whole: float) -> float:
    """The root of one mean square over another, or 0 if either is not positive."""
    return float(np.sqrt(excess / whole)) if excess > 0 and whole > 0 else 0.0


def figures(found: Comparison, scan: Scan, resolution: float) -> dict[str, float]:
    """All of them by name, for an image that resolves detail of so many columns."""
    even = found.halves[0][1]
    dark, (alignment, agreement), (bright, fringes) = (
        darkest(even),
        shifts(found),
        above_open_beam(even),
    )
    # The means of single readings there, and whether their noise hides them.
    mean = float(scan.I0[0].mean()) * np.exp(-even.integrals[dark].astype(float))
    return {
        "depth": float(np.sqrt(np.mean(even.integrals**2))),
        "shadow": shadow(even),
        "misfit": misfit(found, excess_of(scan.model)[2]),
        "consistency": contradiction(found, resolution),
        "alignment": alignment,
        "darkest rays": excess_light(even, dark),
        "few views": in_few_views(found),
        "shifts agree": agreement,
        "bright air": bright,
        "fringes": fringes,
        "starved": float(np.mean(mean**2 < CLEAR**2 * (mean + scan.sigma**2))),
    }


def misfit(found: Comparison, excess: float = 1.0) -> float:
    """The RMS residual of broad boxes beyond their noise, over the RMS line integral.

    `excess` is their measured variance over the model's.
    """
    squares, variance, signal = found.broad.mean(axis=0)
    return share(squares - NOISE_SLACK * excess * variance, signal)


def in_few_views(found: Comparison) -> float:
    """The share of the broad residuals' squares that the worst tenth of the views have."""
    squares = np.sort(found.broad[:, 0])
    return share(squares[-max(1, len(squares) // 10) :].sum(), squares.sum()) ** 2


def contradiction(found: Comparison, resolution: float) -> float:
    """The share of the object's detail that neighbouring views agree in contradicting.

    It is the most at any width and in any rows. A shift by δ columns gives about δ / width.
    The image's `resolution` is in columns.
    """
    least = max(2 * NARROWEST, LEAST_VOXELS * resolution)
    shares = [
        share((shared - (SMOOTHING + ERRORS / np.sqrt(max(count, 1))) * noise).max(), signal.max())
        for width, shared, noise, signal, count in found.details
        if width >= min(least, found.details[-1].width)
    ]
    return max(shares)


def shifts(found: Comparison) -> tuple[float, float]:
    """By how many columns the views are shifted, RMS, and how well their halves agree on that.

    A half's shift is Σ r p′ / Σ p′², since a shift by δ leaves the residual δ p′.
    """
    halves = found.slopes[..., 0] / found.slopes[..., 1].mean(axis=0).clip(1e-30)
    products = halves.prod(axis=1)
    noise = np.sqrt(np.mean(np.diff(halves) ** 4) / 12)  # the products' spread if nothing moved
    sure = products.mean() - ERRORS * noise / np.sqrt(len(products))
    return share(sure, 1), share(products.mean(), np.mean(halves**2)) ** 2


def shadow(boxes: Boxes) -> float:
    """The RMS line integral of the rays through the object."""
    p = np.abs(boxes.integrals)
    return float(np.sqrt(np.mean(p[p >= SHADED * p.max()] ** 2)))


def darkest(boxes: Boxes) -> np.ndarray:
    """True at the boxes that the image makes darkest. The readings' noise has no say in it."""
    p = boxes.integrals
    return p >= np.quantile(p[p >= min(SHADED * p.max(), p.max())], 1 - DARKEST)


def excess_light(boxes: Boxes, chosen: np.ndarray) -> float:
    """log(Σ z / Σ ȳ) in some boxes beyond its noise, over their mean line integral."""
    counts, mean, variance, _ = (float(layer[chosen].sum(dtype=float)) for layer in boxes)
    depth = float(np.abs(boxes.integrals[chosen]).mean())
    if not (mean > 0 and depth > 0):
        return 0.0
    sure = np.sign(counts - mean) * max(abs(counts - mean) - ERRORS * np.sqrt(variance), 0)
    return float(np.log(max(1 + sure / mean, np.exp(-depth))) / depth)


def above_open_beam(boxes: Boxes) -> tuple[float, float]:
    """Of the readings that are brighter than I0: their share of the air, and the share of their
    light that lies right beside a steep edge of the shadow, where phase contrast puts it."""
    from scipy.ndimage import maximum_filter1d

    p, excess = boxes.integrals, boxes.counts - boxes.blank
    bright = excess > ERRORS * np.sqrt(boxes.variance + boxes.blank * SLACK)
    if not bright.any():
        return 0.0, 0.0
    gains = excess[bright] / boxes.blank[bright]
    beside = maximum_filter1d(p, 5, axis=2)[bright] - p[bright] > gains / 2
    air = (np.abs(p) < SHADED**2 * np.abs(p).max()) | bright
    return float(bright.sum() / max(air.sum(), SHADED * air.size)), float(
        gains[beside].sum() / gains.sum()
    )
