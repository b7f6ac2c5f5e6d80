"""I0 for each pixel: the photons that it would count with no object."""

import numpy as np

from ..errors import InputError, require_positive
from ..finding import Finding
from ..medians import running_median
from ..raw import Frames, Header, RawScan
from .statistics import mean_frame

# Flats have a pattern if they vary by this many times the variance of their photon noise.
PATTERN_VARIANCE = 2
# Without flats, air is this quantile of the mean view, after a median has taken the hot pixels.
AIR_QUANTILE, HOT_COLUMNS = 0.97, 5


def has_flat_per_view(raw: RawScan, wanted: bool | None, name: object) -> bool:
    """Whether each view has a flat of its own: as `wanted`, or else by their number."""
    matching = raw.flats is not None and raw.flats.shape[0] == raw.readings.shape[0]
    if wanted is None:
        return matching and not raw.header.flats_are_interleaved
    if wanted and not matching:
        raise InputError(f"{name} does not have one flat for each view", "drop --flat-per-view")
    return wanted


def mean_flat(
    flats: Frames | None, header: Header, rows: range, columns: int, saturation: float | None
) -> np.ndarray | None:
    """The mean of the flats in some rows, or else the header's one value, or else None."""
    if flats is not None:
        return mean_frame(flats, rows, saturation)
    if header.flat_value is not None:
        return np.full((len(rows), columns), header.flat_value, np.float32)
    return None


def check_blank(
    flat: np.ndarray | None,
    mean_view: np.ndarray,
    flats: Frames | None,
    per_view: bool,
    gain: float,
    header: Header,
    name: str,
) -> tuple[np.ndarray, Finding]:
    """I0 in photons: as stated, else from the flats, else from the brightest pixels.

    `flat` is the mean of `flats` and `mean_view` that of the readings, both in photons and NaN
    at bad pixels. `name` is the scan's, for messages.
    """
    if header.I0 is not None:
        origin, exact = header.origin("I0"), per_view or header.exact_flat_level is not None
        # Flats that differ only by their noise add nothing to a known I0.
        # Exact flats for each view may differ in level alone, and I0 is then their median.
        by_view = per_view and header.exact_flat_level is not None
        if flat is None or not (
            by_view or _has_pattern(flat, flats.shape[0] if flats else 1, exact)
        ):
            return np.full(mean_view.shape, header.I0), Finding({"I0": origin})
        # I0 is the level of the whole detector, whichever rows are being read.
        level = (header.exact_flat_level or 0) / gain or np.nanmedian(flat)
        return flat * (header.I0 / level), Finding({"I0": f"{origin}, with the flats' pattern"})
    if flat is not None and header.data_kind:
        return flat, Finding({"I0": "1 / gain, as the data are normalised"})
    if flat is not None:
        source = f"{flats.shape[0]} in {flats.name}" if flats else header.origin("flat_value")
        origin = f"one flat for each view, {source}" if per_view else f"flats: {source}"
        return flat, Finding({"I0": origin})
    air = float(np.quantile(running_median(np.nan_to_num(mean_view), HOT_COLUMNS), AIR_QUANTILE))
    require_positive(f"the air's level in {name}", air)
    warning = (
        "there are no flats, so the brightest pixels are taken for air; give --flat-path or --I0"
    )
    finding = Finding({"I0": "estimated from the brightest pixels"}, warnings=[warning])
    return np.full(mean_view.shape, air), finding


def _has_pattern(flat: np.ndarray, frames: int, exact: bool) -> bool:
    return bool(np.nanvar(flat) > (0 if exact else PATTERN_VARIANCE * np.nanmedian(flat) / frames))
