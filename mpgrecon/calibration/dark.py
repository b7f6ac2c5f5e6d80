"""The dark field: what each pixel reads with no beam."""

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..finding import Finding
from ..raw import Frames, Header
from .noise import OUTLIER_SQUARE, robust_variance, unlit
from .sampling import Sampler
from .statistics import mean_frame

DARKEST, HARMLESS = 0.05, 1e-3  # a quantile of the pixels, and an error of their line integrals
WIDTHS = (3, 9, 27)  # columns, of the boxes that part a dark into bands


def check_lit_darks(
    darks: Frames | None, open_beam: np.ndarray, sampler: Sampler
) -> tuple[Frames | None, Finding]:
    """The darks that were taken with the shutter closed. `open_beam` is a frame in full light."""
    if darks is None:
        return None, Finding()
    bright = float(np.median(np.nan_to_num(open_beam, neginf=0)))
    closed = unlit(sampler.frames(darks), bright)
    return darks.select(closed), Finding(counts={"lit_darks": int((~closed).sum())})


def check_dark(
    darks: Frames | None, header: Header, rows: range, columns: int, saturation: float | None
) -> tuple[np.ndarray, Finding]:
    """The mean of the darks in some rows, or else the header's one value, or else zero."""
    if darks is not None:
        origin = f"mean of {darks.shape[0]} in {darks.name}"
        return mean_frame(darks, rows, saturation), Finding({"dark": origin})
    origin = "absent: taken as zero" if header.dark_value is None else header.origin("dark_value")
    dark = np.full((len(rows), columns), header.dark_value or 0.0, np.float32)
    return dark, Finding({"dark": origin})


def denoised_dark(dark: np.ndarray, variance: float, mean: np.ndarray) -> tuple[np.ndarray, float]:
    """A Wiener estimate from a mean of darks whose noise has this `variance`, and its own variance.

    That noise makes rings where it is no small part of the `mean` reading, behind a thick object.
    A pixel or a band of widths that varies by much more than the noise keeps its value.
    """
    from scipy.ndimage import uniform_filter1d

    darkest = np.quantile(np.nan_to_num(mean - dark), DARKEST)
    if np.sqrt(variance) <= max(HARMLESS * darkest, 0) or dark.shape[1] < WIDTHS[-1]:
        return dark, variance
    rest, left = fill_gaps(dark[None].copy())[0], 0.0
    response, noise = np.eye(1, dark.shape[1], dark.shape[1] // 2), np.zeros_like(dark)
    for width in (*WIDTHS, dark.shape[1]):
        smooth, blurred = (uniform_filter1d(each, width) for each in (rest, response))
        band, share = rest - smooth, float(np.sum((response - blurred) ** 2))
        found = max(robust_variance(band), share * variance)
        noise += band * np.float32(share * variance / found) * (band**2 < OUTLIER_SQUARE * found)
        left += float(np.sum(response**2 - blurred**2)) * (1 - share * variance / found)
        rest, response = smooth, blurred
    return dark - noise, variance * max(left, 0.0)
