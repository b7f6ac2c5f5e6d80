"""The fitted unknowns, and readings with them applied."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial import legendre

from ..alignment.screening import Signs
from ..calibration.cell_sums import Survey
from ..calibration.photons import Readings
from ..model import PassingRings
from ..renaming import formerly
from ..scan import Scan
from ..spectrum import Spectrum

MODES = 4  # of the beam's motion
RIM = 3  # columns


@dataclass(frozen=True, eq=False)
class ScanReadings:
    """The `Readings` of a scan in memory."""

    scan: Scan
    is_stored_by_row = False

    @property
    def sigma(self) -> float:
        """The electronic noise, in photons."""
        return self.scan.sigma

    def read(self, views: np.ndarray, rows: range) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the counts, and I0, at some views and rows."""
        part, blank = slice(rows.start, rows.stop, rows.step), self.scan.I0
        return self.scan.counts[views, part], blank[views if len(blank) > 1 else slice(None), part]

    def background(self, views: np.ndarray, rows: range) -> np.ndarray | None:
        """r at some views and rows, shaped like I0; None if there is none."""
        frames = self.scan.background
        if frames is None:
            return None
        return frames[views if len(frames) > 1 else slice(None), rows.start : rows.stop : rows.step]


@formerly(sway="beam_motion")
@dataclass(frozen=True, eq=False)
class Corrections:
    """`source` with weights and factors on I0. It is itself a `Readings`.

    `lost` is True at views with no weight.
    `outliers` is (3, n): the view, row and column of each. `beam` (views,) and `pattern`
    (rows, columns) are factors on I0, or None for 1. `beam_motion` (views, MODES) has the
    amplitudes of `motion_modes` in the logarithm of one more, and needs a `pattern`. `spectrum` is
    the hardening, if that was fitted. `scale` and `offset` (rows, columns) are as in `Model`, and
    so are `ceiling`, `brightest`, `metal` and `scatter`, which `read` leaves in the counts.
    `signs` are what the screening shows of a wrong geometry.
    """

    source: Readings
    lost: np.ndarray
    outliers: np.ndarray = field(default_factory=lambda: np.zeros((3, 0), np.int64))
    beam: np.ndarray | None = None
    pattern: np.ndarray | None = None
    passing: PassingRings | None = None
    beam_motion: np.ndarray | None = None
    spectrum: Spectrum | None = None
    scale: np.ndarray | None = None
    offset: np.ndarray | None = None
    ceiling: float | None = None
    brightest: float | None = None
    scatter: np.ndarray | None = None
    metal: bool = False
    signs: Signs = field(default_factory=Signs)

    @property
    def sigma(self) -> float:
        """The electronic noise, in photons."""
        return self.source.sigma

    @property
    def is_stored_by_row(self) -> bool:
        """Whether the source reads a sinogram more quickly than a frame."""
        return self.source.is_stored_by_row

    @property
    def varies_by_view(self) -> bool:
        """Whether the corrected I0 takes as much memory as the readings."""
        return any(each is not None for each in (self.beam, self.passing, self.scale))

    @property
    def changes_nothing(self) -> bool:
        """Whether the source is right as it is."""
        masked = self.lost.any() or self.outliers.size
        steady = self.pattern, self.offset, self.ceiling
        return not (masked or self.varies_by_view or any(each is not None for each in steady))

    def read(self, views: np.ndarray, rows: range) -> tuple[np.ndarray, np.ndarray]:
        """Counts (views, rows, columns) with NaN for no weight, and I0 (1 or views, ...)."""
        counts, blank = self.source.read(views, rows)
        unread = None if self.ceiling is None else _beside_object(np.isnan(counts))
        counts[self.lost[views]] = np.nan
        view, row, column = self.outliers
        here = np.isin(view, views) & np.isin(row, rows)
        counts[np.searchsorted(views, view[here]), _index(rows, row[here]), column[here]] = np.nan
        if self.offset is not None:
            counts -= self.offset[rows]
        if self.scale is not None:
            blank = scaled(counts, blank, self.scale[rows], self.sigma**2)
        if self.pattern is not None:
            blank = blank * self.pattern[rows]
        if self.varies_by_view:
            beam = np.ones(len(views)) if self.beam is None else self.beam[views]
            blank = blank * beam.astype(np.float32)[:, None, None]
        if self.beam_motion is not None and self.pattern is not None:
            apply_motion(blank, self.beam_motion[views], centred(len(self.pattern))[rows])
        if self.passing is not None:
            rings = PassingRings(*(each[np.isin(self.passing.row, rows)] for each in self.passing))
            for frame, view in zip(blank, views, strict=True):
                on = (rings.first <= view) & (view < rings.end)
                pixels = _index(rows, rings.row[on]), rings.column[on]
                np.multiply.at(frame, pixels, rings.factor[on])
        if unread is not None:  # saturated air, whose mean is known
            unread &= (blank.max(axis=2, keepdims=True) > self.ceiling) & ~self.lost[
                views, None, None
            ]
            np.copyto(counts, blank, where=unread)
        return counts, blank

    def in_survey(self, survey: Survey) -> Survey:
        """The source's survey with these terms, as a new pass would nearly give it."""
        cells, photons, blank = survey.cells, survey.photons, survey.blank.copy()
        if self.offset is not None:
            offsets = np.float32(cells.pixels * cells.means(self.offset))
            photons = photons - offsets * (blank > 0)
        if self.scale is not None:
            scales = cells.means(self.scale).astype(np.float32)
            blank = scaled(photons, blank, scales, survey.dark_variance)
        if self.pattern is not None:
            blank *= cells.means(self.pattern)
        if self.beam is not None:
            blank *= self.beam[survey.views, None, None]
        if self.beam_motion is not None:
            apply_motion(blank, self.beam_motion[survey.views], centred(len(cells.rows)))
        for row, column, first, end, factor in zip(*self.passing or (), strict=True):
            band = (row - cells.rows.start) // cells.rows.step
            cell = (column - cells.columns.start) // cells.columns.step
            if 0 <= band < len(cells.rows) and 0 <= cell < len(cells.columns):
                during = (first <= survey.views) & (survey.views < end)
                blank[during, band, cell] *= 1 + (factor - 1) / cells.pixels
        return replace(survey, photons=photons, blank=blank)


def scaled(counts: np.ndarray, blank: np.ndarray, scale: np.ndarray, variance: float) -> np.ndarray:
    """I0 exp(-s p), for pixels that read (1 + s) p in place of the line integral p.

    s is small, so p can be taken from the reading itself, down to where its noise hides it.
    """
    passed = np.fmax(counts, np.float32(np.sqrt(variance + 1))) / blank.clip(1e-30)
    return blank * passed ** (scale / (1 + scale))


def _beside_object(gaps: np.ndarray) -> np.ndarray:
    """The gaps that run in from the detector's sides, but for a rim that thin matter may shade."""
    left, right = (np.logical_and.accumulate(gaps[..., ::way], -1)[..., ::way] for way in (1, -1))
    beside = np.zeros_like(gaps)
    beside[..., :-RIM] = left[..., RIM:]
    beside[..., RIM:] |= right[..., :-RIM]
    return beside & ~left[..., -1:]


def centred(count: int) -> np.ndarray:
    """The middles of `count` equal parts of the span from -1 to 1."""
    return (2 * np.arange(count) + 1) / count - 1


def motion_modes(v: np.ndarray, u: np.ndarray) -> np.ndarray:
    """How a beam that moves changes, shape (MODES, rows, columns); v and u run from -1 to 1.

    It tilts along the rows and the columns, and bends by two more Legendre terms along the latter.
    """
    return np.stack(np.broadcast_arrays(v[:, None], *legendre.legvander(u, MODES - 1).T[1:]))


def apply_motion(blank: np.ndarray, beam_motion: np.ndarray, v: np.ndarray) -> None:
    """Multiply I0 (views, rows, columns) in place, by its views' motion at its rows' v."""
    across = motion_modes(v[:1], centred(blank.shape[2]))[1:, 0]
    blank *= np.exp(beam_motion[:, :1] * v)[..., None]
    blank *= np.exp(np.einsum("vk,kc->vc", beam_motion[:, 1:], across))[:, None]


def _index(rows: range, row: np.ndarray) -> np.ndarray:
    return (row - rows.start) // rows.step
