"""Beam hardening: the transmission exp(-f(u)) of a tube's spectrum."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .errors import InputError, require_hardening

ENERGIES = 0.1, 800.0  # keV, of the tables of Elam et al. that xraydb holds
MOST_LINES, TOLERANCE = 16, 1e-4  # the fewest lines are kept that give f to this share
DEEPEST, LONGEST = 14.0, 1e4  # f and u, up to which they must; few photons go deeper
NEGLIGIBLE = 1e-15  # of the weights' sum


@dataclass(frozen=True)
class Spectrum:
    """exp(-f(u)) = Σ_k w_k exp(-a_k u), with Σ w = Σ w a = 1. Below zero, f(u) = u.

    So f′(0) = 1, and the image is the attenuation that a thin layer has in the whole beam. All
    matter is taken to harden the beam as water does. `of_energies` and `of_hardening` make one.

    Args:
        weights: The share w of the open beam's signal in each line.
        attenuations: Each line's attenuation a, over the beam's mean.
        mu_water: Water's attenuation in that beam in 1/mm, if it is known.

    Example:
        >>> Spectrum.of_hardening(0.02).hardened(np.array([0.0, 5.0])).round(3).tolist()
        [0.0, 4.558]
    """

    weights: tuple[float, ...]
    attenuations: tuple[float, ...]
    mu_water: float | None = None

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

    @classmethod
    def of_energies(cls, energies: Any, weights: Any) -> "Spectrum":
        """From energies in keV, and the signal in any unit that the open beam gives at each."""
        import xraydb  # takes a second

        weights, energies = _pairs(weights, energies, "energies")
        if not ENERGIES[0] <= energies.min() <= energies.max() <= ENERGIES[1]:
            raise InputError(
                f"the spectrum spans {energies.min():g} to {energies.max():g} keV",
                f"give energies from {ENERGIES[0]:g} to {ENERGIES[1]:g} keV",
            )
        hydrogen, oxygen = 2 * xraydb.atomic_mass("H"), xraydb.atomic_mass("O")
        per_cm = sum(
            mass / (hydrogen + oxygen) * xraydb.mu_elam(element, energies * 1e3)
            for element, mass in (("H", hydrogen), ("O", oxygen))
        )
        water, weights = np.atleast_1d(per_cm) / 10, weights / weights.sum()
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

    @property
    def hardening(self) -> float:
        """X = -f″(0) / 2."""
        return max(0.0, (float(np.dot(self.weights, np.square(self.attenuations))) - 1) / 2)

    def moments(self, u: Any, xp: Any = np) -> list[Any]:
        """Σ w aⁿ exp(-a u) for n = 0, 1 and 2, with the array module `xp`."""
        sums = [0 * u, 0 * u, 0 * u]
        for weight, attenuation in zip(self.weights, self.attenuations, strict=True):
            passed = weight * xp.exp(-attenuation * u.clip(0))
            for power, total in enumerate(sums):
                total += attenuation**power * passed
        return [xp.where(u > 0, total, xp.exp(-u.clip(None, 0))) for total in sums]

    def hardened(self, u: np.ndarray) -> np.ndarray:
        """f(u), which is what the logarithm of a reading measures."""
        return np.where(u > 0, _hardened(self.weights, self.attenuations, u.clip(0)), u)

    def linearised(self, p: np.ndarray) -> np.ndarray:
        """The inverse of f, in the type of `p`. NaN stays NaN."""
        lengths, measured = self._table
        return np.where(p > 0, np.interp(p, measured, lengths), p).astype(p.dtype)

    def slope(self, p: np.ndarray) -> np.ndarray:
        """f′ where f is `p`, in the type of `p`."""
        lengths, measured = self._table
        return np.interp(p, measured, np.gradient(measured, lengths)).astype(p.dtype)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        lengths = np.append(0, np.geomspace(1e-4, LONGEST, 2000))
        return lengths, self.hardened(lengths)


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
