"""The ramp filter and its windows."""

from collections.abc import Callable

import numpy as np

from ..backend import Array, Backend

# Of the frequency in cycles per column, 0 to 1/2.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}
EDGE_COLUMNS = 3  # averaged for the level at which a row is cut off
FADE_SHARE = 0.3  # of the detector's width, over which a cut-off row is continued


class RampFilter:
    """Filters rows of `columns` unit-spaced samples and returns them `margins` wider.

    A row that the detector cuts off is continued with a smooth fade, because a step there
    would give a bright ring. `arc_step` is the angle between the columns of an arc detector.
    `cut_off` tells for each side whether it may be cut off.
    """

    def __init__(
        self,
        columns: int,
        margins: tuple[int, int],
        window: str,
        backend: Backend,
        arc_step: float = 0.0,
        cut_off: tuple[bool, bool] = (True, True),
    ) -> None:
        from scipy.fft import next_fast_len

        self.backend, self.columns, self.margins, self.cut_off = backend, columns, margins, cut_off
        fade = max(round(FADE_SHARE * columns), *margins, 1)
        self.fade = backend.to_device(np.cos(np.pi / 2 * np.arange(1, fade + 1) / fade) ** 2)
        self.length = next_fast_len(2 * (columns + fade + max(margins)), real=True)
        # Sampling the kernel in space, unlike |f| in frequency, gets the mean level right.
        lags = np.abs(np.fft.fftfreq(self.length, 1 / self.length).round())
        angles = np.minimum(lags * arc_step, 3.0)
        distances = np.maximum(lags, 1) * np.sinc(angles / np.pi)
        kernel = np.where(lags % 2 == 1, -1 / (np.pi * distances) ** 2, 0.0)
        kernel[0] = 0.25
        spectrum = np.fft.rfft(kernel).real * WINDOWS[window](np.fft.rfftfreq(self.length))
        self.spectrum = backend.to_device(spectrum)

    def __call__(self, rows: Array) -> Array:
        """Filter along the last axis, on the device: (..., columns) to (..., columns + margins)."""
        fade, end = self.fade.size, self.fade.size + self.columns
        padded = self.backend.zeros((*rows.shape[:-1], self.length))
        padded[..., fade:end] = rows
        if self.cut_off[0]:
            padded[..., :fade] = rows[..., :EDGE_COLUMNS].mean(-1, keepdims=True) * self.fade[::-1]
        if self.cut_off[1]:
            padded[..., end : end + fade] = (
                rows[..., -EDGE_COLUMNS:].mean(-1, keepdims=True) * self.fade
            )
        filtered = self.backend.convolve(padded, self.spectrum, (self.length,), (-1,))
        return filtered[..., fade - self.margins[0] : end + self.margins[1]]
