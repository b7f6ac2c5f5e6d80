"""The fit of some rows: a polar image and a step on the pixels' terms, in turn."""

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..calibration.noise import MEDIAN_SQUARE
from .choices import Choices
from .faults import Faults, bends_of, find_faults
from .pixels import USUAL, Term, fit_terms, smoothed
from .polar import PolarImage
from .significance import SURE
from .transients import NEIGHBOURS, Suspects

ROUNDS, SETTLED = 4, 0.2  # at most; the change, as a share of the terms, that ends them
BEND = 0.5  # of the image's own second differences, which it may misjudge by so much
GAIN, SCALE, OFFSET, FAULT = range(4)


class Band:
    """`sums` (3, sectors, rows, columns) are of the usable readings, their I0 and their number.

    `shares` (sectors, views) are the views' parts in them, and `axis` is its column in each row.
    `is_swept` and `has_fringes` are as for `find_faults`.
    """

    def __init__(
        self,
        rows: range,
        sums: np.ndarray,
        shares: np.ndarray,
        axis: np.ndarray,
        sigma: float,
        polar: PolarImage,
        is_swept: bool,
        has_fringes: bool = False,
    ) -> None:
        self.kind = is_swept, has_fringes
        self.rows, self.axis, self.sigma, self.polar = rows, axis, sigma, polar
        self.photons, blank, self.number = sums
        self.blank = np.where(blank > 0, blank, np.nan)
        # A weighted sum is less noisy than a plain one of as many readings.
        self.spread = ((shares**2).sum(axis=1) / shares.sum(axis=1))[:, None, None]
        self.dark = self.number * np.float32(sigma**2) + 1
        self.floor = np.sqrt(self.spread * self.dark)
        self.values = np.zeros((4, *blank.shape[1:]), np.float32)
        self.image, self.model = np.zeros(1, np.float32), np.zeros_like(blank)
        self.base = polar.baseline(self._integrals())
        self.model += self.base

    def suspects(self) -> Suspects:
        """The pixels that may be faulty for only a part of the scan."""
        faults = self._faults(*self._solve()[:2])
        scores = np.where(faults.gains, np.inf, faults.unsteady)
        row, column = np.nonzero(scores > SURE)
        near = column[:, None] + np.append(0, NEIGHBOURS)
        near = np.where((near < 0) | (near >= scores.shape[1]), 2 * column[:, None] - near, near)
        model = self.model[:, row[:, None], near].swapaxes(0, 1)
        return Suspects(scores[row, column], row + self.rows.start, near, model)

    def fit(self, choices: Choices) -> tuple[np.ndarray, np.ndarray]:
        """The values (4, rows, columns) of GAIN to FAULT, and True where a fault is spared."""
        values, wanted = self.values, (choices.rings, choices.scales, choices.offsets)
        each = np.nansum(self.blank, axis=0) / self.number.sum(axis=0).clip(1) + 1e-9
        flat = (each + self.sigma**2) / each**2 / choices.flats * choices.is_flat_steady
        # A flat that is smoother than its photons allow was averaged or computed.
        flat = np.minimum(
            flat, USUAL * np.median(np.diff(np.log(each), 2) ** 2) / 6 / MEDIAN_SQUARE
        )
        chosen = [k for k in (GAIN, SCALE, OFFSET) if wanted[k]]
        # Strong faults bend the first image, so they go before the small errors are judged.
        values[FAULT] = self._faults(*self._solve()[:2]).gains * choices.rings
        for _ in range(ROUNDS):
            (residuals, noise, mean), before = self._solve(), values.copy()
            terms = [
                Term(np.ones_like(mean), flat),
                Term(-self.model, 0.0),
                Term(np.nan_to_num(self.number / mean), choices.dark_variance),
            ]
            # Each step estimates the whole of a term, since its prior is on that.
            residuals += values[FAULT] + sum(terms[k].basis * values[k] for k in chosen)
            faults = self._faults(residuals, noise)
            values[FAULT] = faults.gains * choices.rings
            noise += smoothed((BEND * bends_of(self.model)) ** 2, 5)
            own = [terms[k] for k in chosen]
            values[chosen] = fit_terms(residuals - values[FAULT], noise, own, self._mirror)
            changes, sizes = ((each**2).sum(axis=(1, 2)) for each in (values - before, values))
            if (changes <= SETTLED**2 * sizes)[SCALE:].all():  # one step settles the gains
                break
        return values, faults.spared

    def _integrals(self) -> np.ndarray:
        values = self.values
        photons = np.maximum(self.photons - self.number * values[OFFSET], self.floor)
        terms = values[GAIN] + values[FAULT] - values[SCALE] * self.model
        return fill_gaps(terms - np.log(photons / self.blank))

    def _solve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Improves the image. Returns its residuals, their variance, and the mean readings."""
        integrals = self._integrals()
        self.image = self.polar.improved(self.image, integrals - self.model)
        self.model = self.polar.project(self.image) + self.base
        mean = np.maximum(self.blank * np.exp(-self.model.clip(-SURE)), self.floor)
        noise = self.spread * (mean + self.dark) / mean**2
        return self.model - integrals, np.nan_to_num(noise, nan=np.inf, posinf=np.inf), mean

    def _faults(self, residuals: np.ndarray, noise: np.ndarray) -> Faults:
        axis = self.axis[:, None]
        return find_faults(residuals, noise, self.model, axis, self._mirror, *self.kind)

    def _mirror(self, values: np.ndarray) -> np.ndarray:
        columns = np.arange(values.shape[1])
        places = 2 * self.axis[:, None] - columns
        lines = zip(places, values, strict=True)
        return np.array([np.interp(at, columns, line, np.nan, np.nan) for at, line in lines])
