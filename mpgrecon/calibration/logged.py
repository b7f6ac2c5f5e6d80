"""Readings that were normalised or logged before we got them: what is lost, and their I0."""

import numpy as np

from ..finding import Diagnosis, Finding, two_digits
from ..raw import Header
from .noise import LAG, robust_variance

AIR, AIR_BOX, LEAST_AIR = 0.03, (9, 1, 7), 300  # within this of 1, in boxes; readings
AGREES = 0.6, 1.4  # the variance in air over that of I0 photons; electronic noise adds to it
STARVED, MANY_CLIPPED = 3.0, 0.02  # photons; of the readings


def check_noise_in_air(counts: np.ndarray, blank: np.ndarray) -> tuple[float, Finding]:
    """The gain, which is 1 if the stated I0 explains the noise in air.

    Both arrays are neighbouring views (views, rows, columns). Quieter air leaves I0 as it is,
    since a scanner's own filters lower the noise of each reading without adding photons.
    """
    from scipy.ndimage import uniform_filter

    blank = np.where(blank > 0, blank, np.nan)
    passed = counts / blank
    air = np.abs(uniform_filter(np.nan_to_num(passed), AIR_BOX, mode="nearest") - 1) < AIR
    air = air[1:-1, :, LAG:] & air[1:-1, :, :-LAG]
    if air.sum() < LEAST_AIR:
        return 1.0, Finding({"gain": "1, as I0 is in photons; there is too little air to check it"})
    curved = np.diff((passed - 1) * np.sqrt(blank), 2, axis=0)
    ratio = robust_variance((curved[..., LAG:] - curved[..., :-LAG])[air]) / 12
    if AGREES[0] < ratio < AGREES[1]:
        origin = f"1, as the air has {ratio:.2f} times the variance of I0 photons"
        return 1.0, Finding({"gain": origin})
    gain = max(ratio, 1.0)
    done = f"I0 is divided by {ratio:.2g}" if gain > 1 else "I0 is kept"
    message = f"the air has {two_digits(ratio)} times the variance that PhotonStatistics implies"
    diagnosis = Diagnosis("I0 against the noise", ratio, "times", message, done, "--gain sets it")
    origin = "the noise in air" if gain > 1 else "1, as I0 is in photons"
    return gain, Finding({"gain": origin}, warnings=[str(diagnosis)], diagnoses=[diagnosis])


def loss_finding(photons: np.ndarray, passed: np.ndarray, header: Header) -> Finding:
    """What the processing has cost, from a sample in photons and as transmissions."""
    lowest = np.fmin.reduce(passed, axis=None)
    floor = (passed <= lowest + 1e-3 * abs(lowest)) & (photons < STARVED)
    clipped = float(floor.sum() * (floor.sum() > 2))
    share = (clipped + np.isnan(passed)[:, ~np.isnan(passed).all(axis=0)].sum()) / passed.size
    if header.is_corrected:
        cause = "logged data"
        message = (
            "these data were corrected and logged by the scanner, so the counts are only estimated "
            "and none is negative; MPG still weights each ray by its noise, but cannot undo what "
            "the scanner did to starved rays"
        )
    elif header.data_kind == "line-integrals":
        cause = "logged data"
        message = (
            "these data were logged, so the readings at or below zero that MPG would use are lost, "
            "and so is each pixel's own I0"
        )
    else:
        cause = "normalised data"
        message = "these data were normalised, so each pixel's own I0 is lost, and all share one"
    if share:
        message += f"; {share:.2%} of a sample were clipped or NaN, which biases the thickest parts"
    remedy, severity = "give the raw readings", "doubtful" if share > MANY_CLIPPED else "note"
    return Finding(
        diagnoses=[Diagnosis(cause, 100 * float(share), "% clipped", message, "", remedy, severity)]
    )
