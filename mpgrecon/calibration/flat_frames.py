"""Flats and darks that cannot be averaged as they are: unlit flats, and zingers in either."""

import numpy as np

from ..finding import Diagnosis, Finding, counted
from ..raw import Frames
from ..raw.frames import BLOCK_VALUES
from .sampling import Sampler
from .saturation import unsaturated

UNLIT = 0.5  # of the bright flats' signal. Beam decay between flats is less than this
BRIGHT_QUANTILE = 0.9
SIGNIFICANT = 7.0  # standard deviations from a pixel's median; counts have a long tail
ONE_SIGMA = 0.683
SAMPLE_VALUES = 1 << 14


def check_lit_flats(
    flats: Frames | None,
    darks: Frames | None,
    dark_value: float | None,
    sampler: Sampler,
    step: float,
) -> tuple[Frames | None, Finding]:
    """The flats that were taken in the open beam. `step` is that of `count_step`."""
    if flats is None or flats.shape[0] < 2:
        return flats, Finding()

    def levels(frames: Frames) -> np.ndarray:
        """Of a frame's brighter half, and of its darker half, which something may have blocked."""
        sample = np.nan_to_num(sampler.frames(frames))
        halves = np.array_split(sample.reshape(len(sample), -1, sample.shape[2]), 2, axis=2)
        return np.array([np.quantile(h, 0.5, axis=(1, 2)) for h in halves if h.size])

    dark = levels(darks).min() if darks else dark_value or 0.0
    signals = levels(flats) - dark
    bright = np.quantile(signals, BRIGHT_QUANTILE, axis=1, keepdims=True)
    lit = ((signals > UNLIT * bright) | (bright < max(UNLIT * bright.max(), 20 * step))).all(axis=0)
    count = int((~lit).sum()) if lit.any() else 0
    if not count:
        return flats, Finding(counts={"unlit_flats": 0})
    diagnosis = Diagnosis(
        "unlit flats",
        count,
        "frames",
        f"{count} of {len(lit)} flats had no beam, or only a part of it",
        done="such flats are left out",
        remedy="--no-lost-frames keeps them",
    )
    return flats.select(lit), Finding(counts={"unlit_flats": count}, diagnoses=[diagnosis])


def without_zingers(
    mean: np.ndarray,
    frames: Frames,
    rows: range,
    saturation: float | None,
    kind: str,
    step: float,
    least: float = 1.0,
) -> tuple[np.ndarray, Finding]:
    """The `mean` of flats or darks, taken again at each pixel that a zinger hit in some frame."""
    count, columns, hits = frames.shape[0], frames.shape[2], 0
    tall, mean = max(1, BLOCK_VALUES // (4 * count * columns)), mean.copy()
    for top in range(0, len(rows) if count > 1 else 0, tall):
        block = unsaturated(frames.read(rows[top : top + tall]), saturation)
        if (hit := zingers_in(block, step, least)).any():
            pixels, hits = hit.any(axis=0), hits + int(hit.sum())
            mean[top : top + tall][pixels] = np.nanmean(np.where(hit, np.nan, block)[:, pixels], 0)
    diagnosis = Diagnosis(
        f"zingers in the {kind}",
        hits,
        "readings",
        f"the {kind} have zingers in {counted(hits, 'reading')}",
        done="the mean leaves them out",
        remedy="--no-outliers keeps them",
    )
    return mean, Finding(counts={f"zingers_in_{kind}": hits}, diagnoses=[diagnosis] * bool(hits))


def dark_variance(darks: np.ndarray, step: float) -> float:
    """The usual variance of a sample of darks, in counts of `step`, and at least 1."""
    steps = np.abs(np.diff(darks, axis=0)) / step
    steps = steps[np.isfinite(steps)]
    return max(1.0, float(np.quantile(steps, ONE_SIGMA)) ** 2 / 2) if steps.size else 1.0


def zingers_in(block: np.ndarray, step: float = 1.0, least: float = 1.0) -> np.ndarray:
    """True at readings of repeated frames that lie far above their pixel's median.

    A pixel's variance is taken to follow its level, down to the `least` variance. Darks about zero
    have their noise whatever their level.
    """
    block = block / step
    typical = np.sort(block, axis=0)[(len(block) - 1) // 2]
    typical = np.where(np.isnan(typical), np.inf, typical)
    rises = (block - typical) / np.sqrt(np.abs(typical).clip(least))
    rises = np.nan_to_num(rises, posinf=0, neginf=0)
    # The beam's drift moves a whole row.
    rises -= np.median(rises[..., :: rises.shape[2] // 64 + 1], axis=2, keepdims=True)
    # Differences between frames have none of the ties that a median makes.
    steps = np.diff(rises, axis=0).ravel()
    steps = np.abs(steps[:: steps.size // SAMPLE_VALUES + 1])
    noise = max(np.quantile(steps, ONE_SIGMA), np.quantile(steps, 0.95) / 2)
    noise *= 1 if len(block) < 4 else 0.8
    whole_counts = 1 / np.sqrt(np.abs(typical).clip(least))
    return (rises > SIGNIFICANT * noise + 3 * whole_counts) & (noise > 0)
