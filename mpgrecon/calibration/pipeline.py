"""The checks in their order, from raw frames to the detector's calibration."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from ..distributed import Communicator
from ..errors import MOST_PHOTONS, InputError, require_positive, require_within
from ..finding import Diagnosis, Finding
from ..geometry import Geometry
from ..raw import Frames, RawScan
from . import noise
from .bad_pixels import check_dark_edges, check_dead_pixels, check_stuck_pixels
from .clipping import check_clipping, clipped_noise, unclipped
from .dark import check_dark, check_lit_darks, denoised_dark
from .doses import Doses, check_doses
from .flat_field import check_blank, mean_flat
from .flat_frames import check_lit_flats, dark_variance, without_zingers, zingers_in
from .fringes import check_fringes
from .gain import FRAMES_IN_A_FLAT, MOST_FRAMES, check_noise
from .logged import check_noise_in_air, loss_finding
from .processed import check_raw, count_step
from .released import RING_VIEWS, corrected_as_released
from .sampling import Sampler
from .saturation import check_saturation, unsaturated
from .statistics import PixelStatistics, check_readings

T = TypeVar("T")


@dataclass
class Calibration:
    """photons = (reading - dark) / gain. Arrays are (row, column), over the chosen rows.

    I0 in photons is `blank`, or `blank` times a view's own flat less the dark when `flats` is set.
    `bad` is True at pixels with no weight, and `sigma` is in photons. `flat_frames` is how many
    readings gave each I0, and is infinite if I0 has no noise. `doses` are factors on I0 for each
    view, if the file records such. `dark_variance` is that of each dark in photons², and `floor`
    the reading to which lower ones were raised. The other fields are the sum of the findings.
    """

    dark: np.ndarray
    blank: np.ndarray
    flats: Frames | None
    bad: np.ndarray
    gain: float
    sigma: float
    saturation: float | None
    origins: dict[str, str] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    diagnoses: list[Diagnosis] = field(default_factory=list)
    flat_frames: float = np.inf
    doses: np.ndarray | None = None
    dark_variance: float = 0.0
    floor: float | None = None


class FrameOptions(NamedTuple):
    """Whether to leave out zingers and unlit flats.

    `as_released` gives the calibration of 0.2.0, with that version's own corrections for the air
    and for rings as `rescale_flat` and `rings` choose. `as_0_3` finds zingers in the darks as
    version 0.3.0 did. The last three choose whether to smooth the darks' noise away, to allow for
    clipping, and to mask shaded edges.
    """

    outliers: bool = True
    lost_frames: bool = True
    as_released: bool = False
    rescale_flat: bool | None = None
    rings: bool | None = None
    as_0_3: bool = False
    offsets: bool = False
    censored: bool = False
    dark_edges: bool = False


def calibrate(
    raw: RawScan,
    views: np.ndarray,
    rows: range,
    geometry: Geometry,
    comm: Communicator,
    *,
    name: str,
    flat_per_view: bool,
    options: FrameOptions,
    lost: np.ndarray | None = None,
) -> Calibration:
    """Calibrate some `views` and `rows` of a scan, whose `geometry` has just those views.

    `name` is the scan's, for messages. `lost` is True at those of the views that tell nothing.
    """
    header, columns, findings = raw.header, raw.readings.shape[2], _Findings()
    for field_name in ("I0", "gain", "sigma"):
        what = f"{field_name} in {header.origin(field_name)}"
        require_positive(what, getattr(header, field_name), or_zero=field_name == "sigma")
    flats = raw.flats.select(views) if raw.flats and flat_per_view else raw.flats
    views_asked = views
    if lost is not None:
        views, geometry = views[~lost], geometry[~lost]
    readings = raw.readings.select(views)

    sampler = Sampler.of(geometry, rows, columns)
    sample, is_exact = sampler.readings(readings), header.exact_flat_level is not None
    if not (is_exact or np.isfinite(sample).any()):
        raise InputError(f"the readings in {name} are NaN", "check that the scan was written whole")
    averaged = not (flat_per_view or options.as_released or is_exact)
    step = 1.0 if options.as_released else count_step(sample, header.gain)
    if averaged and options.lost_frames:
        flats = findings.take(check_lit_flats(flats, raw.darks, header.dark_value, sampler, step))
    saturation = findings.take(check_saturation(sample, readings.dtype, header))
    statistics = findings.take(check_readings(readings, rows, geometry, saturation, comm))
    flat = mean_flat(flats, header, rows, columns, saturation)
    open_beam = statistics.high if flat is None else flat
    darks = findings.take(check_lit_darks(raw.darks, open_beam, sampler))
    dark = findings.take(check_dark(darks, header, rows, columns, saturation))
    if options.outliers and averaged and flats and flat is not None:
        flat = findings.take(without_zingers(flat, flats, rows, saturation, "flats", step))
    quietest = 1.0
    if darks and not options.as_0_3:
        quietest = dark_variance(sampler.frames(darks, MOST_FRAMES), step)
    if options.outliers and darks and not options.as_released:
        dark = findings.take(
            without_zingers(dark, darks, rows, saturation, "darks", step, quietest)
        )
    floor, dark_noise, dark_error = None, None, 0.0
    if darks and darks.shape[0] > 1 and (options.censored or options.offsets):
        some = sampler.frames(darks, MOST_FRAMES)
        if options.censored and (clipped := clipped_noise(some)):
            floor, dark_noise = clipped
            dark = floor + dark_noise * unclipped((dark - floor) / dark_noise)
        if options.offsets:
            variance = dark_noise**2 if dark_noise else noise.dark_variance(some)
            dark, dark_error = denoised_dark(dark, variance / darks.shape[0], statistics.mean())
    doses = Doses() if options.as_released else findings.take(check_doses(header, views_asked))
    flat = None if flat is None else (flat - dark) * doses.usual
    findings.total += check_raw(statistics, flats, flat, header, name)

    # From here on the dark is NaN at bad pixels, and so is whatever it is taken from.
    mask = None if header.mask is None else header.mask[rows]
    dead = findings.take(check_dead_pixels(flat, dark, statistics, mask, name, is_exact))
    if options.dark_edges:
        dead |= findings.take(check_dark_edges(statistics, np.where(dead, np.nan, dark), flat))
    dark = np.where(dead, np.nan, dark)

    def signals(frames: np.ndarray) -> np.ndarray:
        return unsaturated(frames, saturation) - dark[sampler.part]

    def sampled(frames: Frames, least: float = 1.0) -> np.ndarray:
        some = sampler.frames(frames, MOST_FRAMES)
        if options.outliers and not options.as_released and len(some) > 1:
            some[zingers_in(some, step, least)] = np.nan
        return some

    gain, open_beams = None, np.ones(1)
    if header.is_corrected and raw.flats and flat_per_view:
        open_beams = sampler.readings(raw.flats.select(views))
        if header.gain is None and header.I0 is None:
            gain = findings.take(check_noise_in_air(sample, open_beams))
    gain, sigma = findings.take(
        check_noise(
            signals(sample),
            signals(sampled(flats)) if flats and not flat_per_view else None,
            sampled(darks, quietest) if darks else None,
            ~dead[sampler.part],
            None if flat is None else float(np.nanmedian(flat[~dead])),
            header,
            as_released=options.as_released,
            checked_gain=gain,
        )
    )
    if dark_noise and header.sigma is None:
        sigma = dark_noise / gain
    if header.data_kind or header.is_corrected:
        passed = sample / np.where(open_beams > 0, open_beams, np.nan)
        findings.total += loss_finding(sample / gain, passed, header)
    else:
        count = len(views) * len(rows) * columns
        lowest, clipping = check_clipping(
            sample[:, ~dead[sampler.part]], sigma * gain, count, options.censored
        )
        floor, findings.total = lowest, findings.total + clipping
    _require_computable(statistics, flat, gain, name)
    bad = dead | findings.take(
        check_stuck_pixels(statistics, dark, gain, flat if is_exact else None)
    )
    dark[bad] = np.nan

    mean_view = (statistics.mean() - dark) / gain
    photons = None if flat is None else np.where(bad, np.nan, flat) / gain
    blank = findings.take(check_blank(photons, mean_view, flats, flat_per_view, gain, header, name))
    noisy = flats is not None and not is_exact and bool(np.nanvar(blank) > 0)
    if options.as_released:
        unstated = header.I0 is None
        air = (
            unstated and flat is not None if options.rescale_flat is None else options.rescale_flat
        )
        rings = unstated and not flat_per_view if options.rings is None else options.rings
        rings = rings and geometry.views >= RING_VIEWS
        blank = findings.take(corrected_as_released(blank, statistics, dark, gain, air, rings))
    if flat_per_view and flat is not None:
        blank = blank / np.where(dead, 1, flat / doses.usual)
    elif not options.as_released:
        open_beam = np.where(blank > 0, blank, np.nan)[sampler.part]
        findings.total += check_fringes(signals(sample) / gain, open_beam, sigma)

    in_each = findings.total.counts.get(FRAMES_IN_A_FLAT, 1)
    return Calibration(
        np.where(bad, 0, dark).astype(np.float32),
        np.where(bad, np.nanmedian(blank), blank).astype(np.float32),
        flats if flat_per_view else None,
        bad,
        gain,
        sigma,
        saturation,
        **vars(findings.total),
        flat_frames=flats.shape[0] * in_each if flats and noisy else np.inf,
        doses=None if flat_per_view else doses.each,
        dark_variance=dark_error / gain**2,
        floor=floor,
    )


class _Findings:
    def __init__(self) -> None:
        self.total = Finding()

    def take(self, result: tuple[T, Finding]) -> T:
        self.total += result[1]
        return result[0]


def _require_computable(
    statistics: PixelStatistics, flat: np.ndarray | None, gain: float, name: str
) -> None:
    """A gain or an I0 in the wrong unit would overflow every later step."""
    level = float(np.median(np.abs(np.nan_to_num(statistics.mean() if flat is None else flat))))
    what = f"with a gain of {gain:g}, the number of photons in {name}"
    require_within(what, level / gain, 1 / MOST_PHOTONS, MOST_PHOTONS, or_zero=True)
