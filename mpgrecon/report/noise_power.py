"""The noise power spectrum within slices, from squares of uniform matter.

    NPS(u, v) = Δx Δy / (Nx Ny) · ⟨|DFT(noise)|²⟩

Its integral over both frequencies is the noise's variance.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class NoisePower:
    """`power` is ⟨|DFT|²⟩ of squares that were padded with zeros to twice their sides, so that
    no lag wraps around. `pixel` is (Δy, Δx)."""

    power: np.ndarray
    pixel: tuple[float, float]

    @property
    def sides(self) -> np.ndarray:
        """The sides of a square, in pixels."""
        return np.array(self.power.shape) // 2

    @property
    def deviation(self) -> float:
        """The noise's."""
        return float(np.sqrt(self.power.mean() / self.sides.prod()))

    def frequencies(self) -> np.ndarray:
        """The size of each one in `power`."""
        v, u = map(np.fft.fftfreq, self.power.shape, self.pixel)
        return np.hypot(v[:, None], u)

    def radial(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies up to Nyquist's, and the NPS's mean on the ring about each."""
        step = 1 / (self.sides * self.pixel).min()
        count = int(1 / (2 * max(self.pixel)) / step + 1e-6) + 1
        rings = np.rint(self.frequencies()[::2, ::2] / step).astype(int).ravel()
        spectrum = self.power[::2, ::2].ravel() * np.prod(self.pixel) / self.sides.prod()
        means = np.bincount(rings, spectrum)[:count] / np.bincount(rings)[:count]
        return step * np.arange(count), means

    def response(self, template: np.ndarray) -> float:
        """The variance of Σ t · noise, for the t whose DFT is `template`.

        That is Σ |T|² NPS, but for the leak from high frequencies to low ones that a square's edges
        cause. Dividing each lag's sum by its own number of pairs leaves that out.
        """
        y, x = ((side - np.abs(np.fft.fftfreq(2 * side, 0.5 / side))) for side in self.sides)
        pairs = np.outer(y.clip(len(y) / 8), x.clip(len(x) / 8))  # far lags have too few to count
        covariance = np.fft.ifft2(self.power).real / pairs
        return float((covariance * np.fft.ifft2(np.abs(template) ** 2).real).sum())


def powers_of(squares: np.ndarray) -> np.ndarray:
    """Each repeat's `NoisePower.power`, from (repeats, squares, y, x). Their mean has no bias.

    The noise is the difference from the repeats' mean. With one, it is that from a quadratic in
    each square, which also takes a little of the coarsest noise, and leaves any fine artefact.
    """
    repeats, _, ny, nx = squares.shape
    if repeats > 1:
        mean, gain = squares.mean(axis=0, dtype=np.float64), repeats / (repeats - 1)
    else:
        y, x = np.indices((ny, nx)).reshape(2, -1) / max(ny, nx)
        basis = np.linalg.qr(np.transpose([y**0, y, x, y * y, y * x, x * x]))[0]
        mean, gain = (squares.reshape(-1, ny * nx) @ basis @ basis.T).reshape(-1, ny, nx), 1.0
    powers = np.zeros((repeats, 2 * ny, 2 * nx))
    for power, own in zip(powers, squares, strict=True):
        for noise in own - mean:
            power += np.abs(np.fft.fft2(noise, power.shape)) ** 2
    return powers * (gain / squares.shape[1])
