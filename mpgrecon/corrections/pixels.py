"""The small errors that every pixel has: in its gain, in its line integrals and in its offset.

To first order they add  g - s p + o / ȳ  to the logarithm of a reading with the line integral p
and the mean ȳ. Each is a Wiener estimate from the residuals, made in bands of width along the row.
Its prior variance is the noise of the flats or the darks. It is more only where one half of the
sectors predicts the other half, and the columns across the axis do not, as centred matter would.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .significance import HARMLESS, SURE

WIDTHS = (3, 5, 9, 17, 33, 65, 129)  # of the boxes that part the bands, in columns
WIDEST = 1 / 8  # of the detector; broader errors are the beam's shape
OVERLAP = 1.5  # times the variance of a mean of sectors, since they share views
USUAL = 2.0  # times a variance: a local mean square up to this is chance
REWEIGHTINGS = 3

Mirror = Callable[[np.ndarray], np.ndarray]  # the values across the axis, or NaN past the edge


class Term(NamedTuple):
    """Its effect on each sector's logarithm, and the variance that the file implies for it."""

    basis: np.ndarray
    variance: np.ndarray | float


class _Sums(NamedTuple):
    """Weighted means over some sectors: of the residuals and of each basis; and their variance."""

    mean: np.ndarray
    bases: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, band: np.ndarray, terms: list[Term], some: slice) -> "_Sums":
        variance = 1 / weights[some].sum(axis=0).astype(float).clip(1e-30)
        layers = band, *(term.basis for term in terms)
        mean, *bases = (_total(weights[some], each[some]) * variance for each in layers)
        return cls(mean, np.array(bases), variance)

    def expected(self, priors: np.ndarray) -> np.ndarray:
        """The variance of `mean` if the terms have these variances."""
        return self.variance + (priors * self.bases**2).sum(axis=0)


def fit_terms(
    residuals: np.ndarray, noise: np.ndarray, terms: list[Term], mirror: Mirror
) -> np.ndarray:
    """Each term's values (terms, rows, columns), from residuals (sectors, rows, columns).

    `noise` is their variance, which is infinite where there is no reading.
    """
    values, half = np.zeros((len(terms), *residuals.shape[1:]), np.float32), len(residuals) // 2
    least = np.full(len(terms), SURE)
    impulse = np.eye(1, 8 * WIDTHS[-1], 4 * WIDTHS[-1])
    for (width, band), (_, response) in zip(_bands(residuals), _bands(impulse), strict=False):
        share = np.float32(np.sum(response**2))  # of white noise's variance
        weights = sector_weights(band, share * noise, 2 * width + 1)
        a, b, whole = (_Sums.of(weights, band, terms, some) for some in np.s_[:half, half:, :])
        square = smoothed(whole.mean**2, 2 * width + 1)
        priors = np.array([np.broadcast_to(share * term.variance, square.shape) for term in terms])
        excess = _excess(a, b, square, least, priors, mirror, width)
        # Broad bands have few columns to judge by. An error that a finer band has shown is likely.
        priors, least = priors + excess, np.where(excess.ravel() > 0, SURE / 2, least)
        # A residual far beyond the priors is matter, and the more so if its mirror image is too.
        expected = whole.expected(priors)
        near = smoothed(whole.mean**2, width)
        across = np.nan_to_num(mirror(np.maximum(near, square)))
        mirrored = np.minimum(near, across) - USUAL * OVERLAP * expected
        matter = np.maximum(mirrored, square - SURE**2 / 4 * expected).clip(0) * USUAL
        active = np.flatnonzero((priors * whole.bases**2 / whole.variance).mean((1, 2)) > HARMLESS)
        if active.size:
            sizes = np.sqrt(priors[active]).astype(np.float32)
            bases = [terms[k].basis * size for k, size in zip(active, sizes, strict=True)]
            values[active] += sizes * _posterior(band, weights, bases, whole, matter)
    return values


def sector_weights(values: np.ndarray, noise: np.ndarray, width: int) -> np.ndarray:
    """Inverse variances. A sector counts less where the object's detail sets it apart."""
    scatter = values - np.sort(values, axis=0)[len(values) // 2]
    scatter = smoothed(scatter * scatter, width)
    scatter[1:-1] = (scatter[2:] + scatter[:-2]) / 4 + scatter[1:-1] / 2
    return np.float32(1 / OVERLAP) / np.maximum(noise, scatter - (USUAL - 1) * noise)


def smoothed(values: np.ndarray, width: int) -> np.ndarray:
    """The running mean along the rows."""
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(values, width, mode="reflect")


def _total(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("krc,krc->rc", weights, values)


def _bands(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    for width in (width for width in WIDTHS if width <= max(WIDEST * values.shape[-1], WIDTHS[1])):
        smooth = smoothed(smoothed(values, width), width)
        yield width, values - smooth
        values = smooth


def _excess(
    a: _Sums,
    b: _Sums,
    square: np.ndarray,
    least: np.ndarray,
    known: np.ndarray,
    mirror: Mirror,
    width: int,
) -> np.ndarray:
    """Each term's variance beyond the `known`, by regression of two halves' products.

    It is zero unless it has its `least` standard errors.
    `square` is the residuals' local mean square. Where that is far above the rest, as at a wire,
    the columns count for little, so that only an error of the whole detector can stand out.
    """
    design = a.bases * b.bases
    across = np.nan_to_num(a.mean * mirror(b.mean) + b.mean * mirror(a.mean)) / 2
    products = a.mean * b.mean - across - (known * design).sum(axis=0)
    square = np.fmax(square, mirror(square)) / USUAL
    kept = np.ones(len(least), bool)
    excess = np.zeros((len(least), 1, 1))
    for number in range(REWEIGHTINGS + len(least)):
        priors = known + excess.clip(0)
        spread = np.maximum(np.sqrt(a.expected(priors) * b.expected(priors)), square)
        scaled, values = (
            (design / spread).reshape(len(least), -1)[kept],
            (products / spread).ravel(),
        )
        inverse = _inverse(scaled @ scaled.T)
        excess[kept, 0, 0] = found = inverse @ scaled @ values
        # Neighbours within a band's width are not independent.
        variance = max(np.mean((values - found @ scaled) ** 2), 1) * width / 2
        scores = found / np.sqrt(np.diag(inverse) * variance).clip(1e-300) / least[kept]
        if (unsure := scores < (number >= REWEIGHTINGS - 1)).any():
            kept[np.flatnonzero(kept)[unsure][-1]] = (
                False  # of terms that look alike, the first stays
            )
        excess[~kept] = 0
        if not kept.any() or (scores.min() >= 1 and number >= REWEIGHTINGS - 1):
            break
    return excess


def _inverse(normal: np.ndarray) -> np.ndarray:
    """The terms' units differ by many orders of magnitude."""
    sizes = np.outer(*[np.sqrt(np.diag(normal)).clip(1e-100)] * 2)
    return np.linalg.inv(normal / sizes + 1e-9 * np.eye(len(normal))) / sizes


def _posterior(
    band: np.ndarray, weights: np.ndarray, bases: list[np.ndarray], whole: _Sums, matter: np.ndarray
) -> np.ndarray:
    """The means of terms with unit variance, beside `matter` of that variance with the basis 1."""
    weighted = [weights * basis for basis in bases]
    sums = np.array([each.sum(axis=0) for each in weighted], float)
    taken = sums * whole.variance * matter / (matter + whole.variance)
    rhs = np.array([_total(each, band) for each in weighted]) - taken * whole.mean / whole.variance
    normal = np.array([[_total(a, b) for a in weighted] for b in bases]) - taken[:, None] * sums
    if len(bases) == 1:
        return rhs / (normal[0].clip(0) + 1)
    system = normal.transpose(2, 3, 0, 1) + np.eye(len(bases))
    return np.linalg.solve(system, rhs.transpose(1, 2, 0)[..., None])[..., 0].transpose(2, 0, 1)
