"""Beam hardening: the transmission exp(-f(u)) of a tube's spectrum."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .errors import InputError, require_hardening
from .materials import ENERGIES, against_water, water_attenuation

MOST_LINES, TOLERANCE = 16, 1e-4  # the fewest lines are kept that give f to this share
DEEPEST, LONGEST = 14.0, 1e4  # f and u, up to which they must; few photons go deeper
NEGLIGIBLE = 1e-15  # of the weights' sum
INTEGRALS = (-20, 40)  # FBP's noise can go past these, where the mean would overflow or vanish
KNOTS, KNOTS_PER_UNIT = 512, 16  # of f, in each column's table of its inverse


@dataclass(frozen=True)
class Spectrum:
    """exp(-f(u)) = Σ_k w_k exp(-a_k u), with Σ w = Σ w a = 1. Below zero, f(u) = u.

    So f′(0) = 1, and the image is the attenuation that a thin layer has in the whole beam. All
    matter is taken to harden the beam as water does. `of_energies` and `of_hardening` make one.

    Behind a bowtie filter each column has weights of its own, which `behind` gives. The image is
    then that of the central ray's beam. Below zero, a column's f goes on with its slope at zero.

    Args:
        weights: The share w of the open beam's signal in each line.
        attenuations: Each line's attenuation a, over the beam's mean.
        mu_water: Water's attenuation in that beam in 1/mm, if it is known.
        column_weights: In place of `weights`, those of each detector column; (columns, lines).

    Example:
        >>> Spectrum.of_hardening(0.02).hardened(np.array([0.0, 5.0])).round(3).tolist()
        [0.0, 4.558]
    """

    weights: tuple[float, ...]
    attenuations: tuple[float, ...]
    mu_water: float | None = None
    column_weights: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        weights, attenuations = _pairs(self.weights, self.attenuations, "attenuations")
        sums = weights.sum(), weights @ attenuations
        if len(weights) > MOST_LINES or not np.allclose(sums, 1, rtol=1e-5):
            raise InputError(
                f"a spectrum has at most {MOST_LINES} lines, whose weights and mean attenuation "
                "are 1",
                "make it with Spectrum.of_energies or Spectrum.of_hardening",
            )
        object.__setattr__(self, "weights", tuple(weights.tolist()))
        object.__setattr__(self, "attenuations", tuple(attenuations.tolist()))
        if self.column_weights is not None:
            object.__setattr__(self, "column_weights", _shares(self.column_weights, len(weights)))

    @classmethod
    def of_energies(cls, energies: Any, weights: Any) -> "Spectrum":
        """A spectrum from energies in keV, and the signal in any unit that the open beam gives at
        each."""
        weights, energies = _pairs(weights, energies, "energies")
        if not ENERGIES[0] <= energies.min() <= energies.max() <= ENERGIES[1]:
            raise InputError(
                f"the spectrum spans {energies.min():g} to {energies.max():g} keV",
                f"give energies from {ENERGIES[0]:g} to {ENERGIES[1]:g} keV",
            )
        water, weights = water_attenuation(energies), weights / weights.sum()
        mean = float(weights @ water)
        return cls(*_few_lines(weights, water / mean), mean)

    @classmethod
    def of_hardening(cls, hardening: float) -> "Spectrum":
        """f(u) = ln(1 + 2 X u) / (2 X) ≈ u - X u², for a `hardening` X.

        That is the beam whose attenuations have a gamma distribution with the variance 2 X.
        """
        require_hardening(hardening)
        if hardening < 1e-8:
            return cls((1.0,), (1.0,))
        shape, spread = 1 / (2 * hardening), np.sqrt(2 * hardening)
        logarithms = np.linspace(-24 * spread, 9 * spread, 600)
        weights = np.exp(shape * (logarithms - np.expm1(logarithms)))
        return cls(*_few_lines(weights / weights.sum(), np.exp(logarithms)))

    def behind(self, material: str, dimming: Any) -> "Spectrum":
        """The spectrum with a filter whose thickness varies from column to column.

        Args:
            material: The filter's, by name or by formula.
            dimming: ln(I0 of the central ray / I0) for each column, which gives its thickness.
        """
        if not self.mu_water:
            raise InputError("a bowtie needs the beam's energies", "give the tube's --spectrum")
        water, dimming = np.multiply(self.attenuations, self.mu_water), np.ravel(dimming)
        lines = np.exp(np.interp(np.log(water), *np.log(against_water(material))))
        thickness = np.zeros(len(dimming))
        for _ in range(12):  # Newton's method, on a function that is concave and nearly straight
            passed = np.exp(-np.outer(thickness, lines)) * self.weights
            total = passed.sum(axis=1)
            thickness += (dimming + np.log(total)) * total / (passed @ lines)
        return replace(self, column_weights=_shares(passed / total[:, None], len(lines)))

    def hardened_by(self, lengths: Any) -> "Spectrum":
        """The spectrum after each column has passed so much of the object's own matter, as a line
        integral."""
        passed = np.exp(-np.outer(lengths, self.attenuations)) * self.weights
        shares = _shares(passed / passed.sum(axis=1, keepdims=True), len(self.weights))
        return replace(self, column_weights=shares)

    def mirrored(self) -> "Spectrum":
        """The spectrum of the detector with its columns reversed."""
        return replace(self, column_weights=self.column_weights and self.column_weights[::-1])

    def window(self, columns: range) -> "Spectrum":
        """The spectrum for some columns. With a step, each is the first of a bin of so many."""
        if self.column_weights is None:
            return self
        bins = self.shares[:, np.add.outer(columns, range(columns.step))].mean(axis=2)
        return replace(self, column_weights=_shares(bins.T, len(bins)))

    def require_columns(self, columns: int) -> None:
        """Refuse a spectrum that was made for a detector of another width."""
        if self.column_weights is not None and len(self.column_weights) != columns:
            raise InputError(
                f"the spectrum has {len(self.column_weights)} columns and the scan {columns}",
                "give one that was made for the same detector",
            )

    @cached_property
    def shares(self) -> np.ndarray:
        """The weights, with the shape (lines, 1 or columns)."""
        return np.array(self.column_weights or [self.weights]).T

    @property
    def hardening(self) -> float:
        """X = -f″(0) / 2."""
        return max(0.0, (float(np.dot(self.weights, np.square(self.attenuations))) - 1) / 2)

    def moments(self, u: Any, xp: Any = np) -> list[Any]:
        """Σ w aⁿ exp(-a u) for n = 0, 1 and 2, with the array module `xp`.

        Here and below, the last axis runs over the columns.
        """
        sums = [0 * u, 0 * u, 0 * u]
        for weight, attenuation in zip(self._weights(u, xp), self.attenuations, strict=True):
            passed = weight * xp.exp(-attenuation * u.clip(0))
            for power, total in enumerate(sums):
                total += attenuation**power * passed
        below = xp.exp(-sums[1] * u.clip(None, 0))
        return [xp.where(u > 0, total, below * sums[1] ** n) for n, total in enumerate(sums)]

    def hardened(self, u: np.ndarray) -> np.ndarray:
        """f(u), which is what the logarithm of a reading measures."""
        weights = self._weights(u, np)
        below = u if self.column_weights is None else u * (self.attenuations @ weights)
        f = np.where(u > 0, _hardened(weights, self.attenuations, u.clip(0)), below)
        return f.astype(np.result_type(u, np.float32), copy=False)

    def linearised(self, p: np.ndarray) -> np.ndarray:
        """The inverse of f, in the type of `p`. NaN stays NaN."""
        if self.column_weights is not None:
            return p * _looked_up(self._column_tables[0], p)
        lengths, measured = self._table
        return np.where(p > 0, np.interp(p, measured, lengths), p).astype(p.dtype)

    def slope(self, p: np.ndarray) -> np.ndarray:
        """f′ where f is `p`, in the type of `p`."""
        if self.column_weights is not None:
            return _looked_up(self._column_tables[1], p)
        lengths, measured = self._table
        return np.interp(p, measured, np.gradient(measured, lengths)).astype(p.dtype)

    def _weights(self, u: Any, xp: Any) -> Any:
        if self.column_weights is None:
            return self.weights
        return xp.asarray(self.shares, np.result_type(u.dtype, np.float32))

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        lengths = np.append(0, np.geomspace(1e-4, LONGEST, 2000))
        return lengths, self.hardened(lengths)

    @cached_property
    def _column_tables(self) -> np.ndarray:
        """u / f and f′ at evenly spaced f, by Newton's method; shape (2, KNOTS + 1, columns)."""
        wanted = (np.arange(KNOTS + 1) / KNOTS_PER_UNIT).clip(1e-6)[:, None]
        u = wanted / (self.attenuations @ self.shares)
        for _ in range(8):
            mean, first, _ = self.moments(u)
            u += (wanted + np.log(mean)) * mean / first
        return np.array([u / wanted, first / mean], np.float32)


def _looked_up(table: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Each column's value at `p`, which is that at the table's end beyond it."""
    place = np.fmax(np.fmin(p * KNOTS_PER_UNIT, KNOTS - 0.01), 0)
    knot, columns = np.floor(place), table.shape[1]
    index = knot.astype(np.int32) * columns + np.arange(columns, dtype=np.int32)
    low = table.take(index)
    return low + (place - knot) * (table.take(index + columns) - low)


def _shares(weights: Any, lines: int) -> tuple[tuple[float, ...], ...]:
    """Each column's weights, checked."""
    try:
        table = np.array(weights, np.float64)
    except (TypeError, ValueError):
        table = np.zeros(0)
    is_table = table.ndim == 2 and table.size and table.shape[1] == lines
    if not (is_table and table.min() >= 0 and np.allclose(table.sum(axis=1), 1, rtol=1e-5)):
        raise InputError(
            f"each column of the spectrum needs {lines} weights, from zero up, that add up to 1",
            "make it with Spectrum.behind",
        )
    return tuple(map(tuple, table.tolist()))


def _pairs(weights: Any, values: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The lines that have any weight."""
    remedy = f"give as many weights, from zero up, as {name} above zero"
    try:
        weights, values = np.array([weights, values], np.float64).reshape(2, -1)
    except (TypeError, ValueError):
        raise InputError("the spectrum is not two lists of numbers", remedy) from None
    if not (np.isfinite([weights, values]).all() and weights.any() and weights.min() >= 0):
        raise InputError("the spectrum has a negative or missing value, or no weight", remedy)
    used = weights > NEGLIGIBLE * weights.sum()
    if values[used].min() <= 0:
        raise InputError(f"the spectrum has a weight at {values[used].min():g}", remedy)
    return weights[used], values[used]


def _hardened(weights: Any, attenuations: Any, u: np.ndarray) -> np.ndarray:
    least = min(attenuations)  # taken out, so that the sum cannot underflow
    lines = zip(weights, attenuations, strict=True)
    return least * u - np.log(sum(weight * np.exp((least - a) * u) for weight, a in lines))


def _few_lines(weights: np.ndarray, attenuations: np.ndarray) -> tuple[Any, Any]:
    """Gauss's quadrature of a spectrum over ln a, by the Lanczos recurrence (Golub and Welsch)."""
    u = np.geomspace(1e-2, LONGEST, 120)
    wanted = _hardened(weights, attenuations, u)
    u, wanted = u[wanted < DEEPEST], wanted[wanted < DEEPEST]
    logarithms, basis = np.log(attenuations), np.sqrt(weights)[None]
    while True:
        nodes, vectors = np.linalg.eigh((basis * logarithms) @ basis.T)
        shares, lines = vectors[0] ** 2, np.exp(nodes)
        lines /= shares @ lines
        following = logarithms * basis[-1]
        for _ in range(2):
            following -= (basis @ following) @ basis
        close = np.abs(_hardened(shares, lines, u) / wanted - 1).max() < TOLERANCE
        if close or len(basis) == MOST_LINES or np.linalg.norm(following) < 1e-9:
            return shares, lines
        basis = np.vstack([basis, following / np.linalg.norm(following)])


def direct_photons(
    blank: np.ndarray, integrals: np.ndarray, spectrum: Spectrum | None = None, dtype: Any = None
) -> np.ndarray:
    """The mean I0 exp(-f(u)) of the unscattered photons, for I0 = `blank` and u = `integrals`."""
    exponent = spectrum.hardened(integrals) if spectrum else integrals
    return blank * np.exp(-exponent.clip(*INTEGRALS), dtype=dtype)
