"""A measured scan as it would have been with fewer photons."""

import math
from dataclasses import replace

import numpy as np

from ..errors import InputError, require_type
from ..scan import Scan
from .scanning import check_dose

ROUNDING = 1e-4  # relative: a limit that was typed with the digits of our messages still passes


def lower_dose(scan: Scan, I0: float, sigma: float | None = None, seed: int = 0) -> Scan:
    """Keep each photon of a scan with the probability a = I0 / (the scan's median I0).

    With n = max(round(z), 0), a reading z becomes

        Binomial(n, a) + a (z - n) + Normal(0, σ² - a²σ₀²),

    where σ₀ is the scan's electronic noise. That has the mean a ȳ and the variance a ȳ + σ², with
    the scan's own noise counted in. With σ₀ = 0 it is exactly Poisson-Gaussian. Only rays that were
    already lost in σ₀ get a little too much variance.

    Args:
        scan: Readings in photons, as `read_scan` gives them. Those with no weight stay so.
        I0: The new photons per ray with no object. The flat keeps its shape.
        sigma: The new electronic noise in photons, at least a σ₀. None keeps σ₀.
        seed: Of the noise.

    Returns:
        The scan at the lower dose, with the same geometry, grid and truth.

    Example:
        >>> import mpgrecon
        >>> lower_dose(mpgrecon.read_scan("sample_data/v1/scan.h5"), I0=100, sigma=70).sigma
        70
    """
    require_type("the scan", scan, Scan, "give a Scan, such as read_scan returns")
    sigma, measured = scan.sigma if sigma is None else sigma, float(np.median(scan.I0))
    check_dose(I0, sigma, seed)
    if measured * (1 + ROUNDING) < I0:
        raise InputError(f"I0 is {I0:g} and the scan has only {measured:.6g} photons", "give fewer")
    share = min(1.0, I0 / measured)
    if sigma * (1 + ROUNDING) < (kept := share * scan.sigma):
        raise InputError(
            f"sigma is {sigma:g}, but {kept:.6g} photons of the scan's own electronic noise "
            "remain at this dose",
            "give at least that, or a lower I0",
        )
    added, random = math.sqrt(max(sigma**2 - kept**2, 0)), np.random.default_rng(seed)
    counts = np.empty_like(scan.counts)
    for view, readings in enumerate(scan.counts):
        photons = np.nan_to_num(readings).round().clip(0).astype(np.int64)
        noise = share * (readings - photons) + added * random.standard_normal(readings.shape)
        counts[view] = random.binomial(photons, share) + noise
    record = {"lowered": {"I0": measured, "sigma": scan.sigma}}
    lowered = replace(
        scan, counts=counts, I0=share * scan.I0, sigma=sigma, provenance=record, model=None
    )
    if scan.background is None:
        return lowered
    return replace(lowered, background=share * scan.background)
