"""Working out a scan's dark, I0, gain and noise, a block of frames at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..backend.team import Team
from ..calibration import noise, pixels
from ..calibration.survey import SECTORS, Survey
from ..errors import InputError, require_positive
from ..geometry import Geometry
from ..read_options import ReadOptions
from ..share import views_of
from .raw import Frames, RawScan

BLOCK_VALUES = 1 << 21
SAMPLE_VALUES = 1 << 19
MOST_FRAMES = 40  # of the flats or darks, for their noise
LOGGED_BELOW = 25.0  # line integrals and transmissions never reach this


def has_flat_per_view(raw: RawScan, options: ReadOptions) -> bool:
    """NXtomo's flats are frames of the scan, so their number matches only by chance."""
    matching = raw.flats is not None and raw.flats.shape[0] == raw.readings.shape[0]
    if options.flat_per_view is None:
        return matching and raw.format != "NXtomo"
    if options.flat_per_view and not matching:
        raise InputError(
            f"{raw.readings.data.file.filename} does not have one flat for each view; "
            "drop --flat-per-view"
        )
    return options.flat_per_view


def blocks(frames: Frames, rows: range, weight: int = 1) -> Iterator[tuple[slice, slice]]:
    """Runs of frames and of `rows` that are small, and that split few of the file's chunks.

    Each of `rows` stands for `weight` rows of the file.
    """
    count, columns = frames.shape[0], frames.shape[2] * weight
    chunks = dict(zip(frames.roles, frames.data.chunks or (), strict=False))
    if chunks.get(0, 1) > 8 * chunks.get(1, 1) or frames.roles[0] != 0:  # stored as sinograms
        tall = max(1, BLOCK_VALUES // (count * columns))
    else:
        tall = max(1, BLOCK_VALUES // columns)
    deep = max(1, BLOCK_VALUES // (min(tall, len(rows)) * columns))
    for row in range(0, len(rows), tall):
        for first in range(0, count, deep):
            yield slice(first, first + deep), slice(row, row + tall)


@dataclass
class Calibration:
    """Per-pixel arrays cover the chosen rows.

    I0 in photons is `blank`, or `blank` times a view's own flat less the dark when `flats` is set.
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


class Calibrator:
    """The steps of `run` fill in attributes for the later ones."""

    def __init__(
        self,
        raw: RawScan,
        views: np.ndarray,
        rows: range,
        geometry: Geometry,
        options: ReadOptions,
        team: Team,
    ) -> None:
        self.raw = raw
        self.rows = rows
        self.geometry = geometry
        self.options = options
        self.team = team
        self.readings, self.name = raw.readings.select(views), raw.readings.data.file.filename
        self.shape = len(rows), raw.readings.shape[2]
        self.origins: dict[str, str] = {}
        self.counts: dict[str, int] = {}
        self.warnings: list[str] = []
        for name in ("I0", "gain", "sigma"):
            require_positive(
                f"{name} in {raw.origins.get(name)}", raw.values.get(name), or_zero=name == "sigma"
            )

        self.per_view = has_flat_per_view(raw, options)
        self.flats = raw.flats.select(views) if raw.flats and self.per_view else raw.flats
        # Runs of neighbouring views in a few spread rows, for whatever needs no full pass.
        run = min(geometry.views, 256)
        self.sample_views = geometry.path[0][(geometry.views - run) // 2 :][:run]
        step = -(-len(rows) * run * self.shape[1] // SAMPLE_VALUES)
        self.sample_part = slice(min(step, len(rows)) // 2, None, step)

    def run(self) -> Calibration:
        sample = self._sample(self.readings, self.sample_views)
        if not np.isfinite(sample).any():
            raise InputError(
                f"the readings in {self.name} are NaN; check that the scan was written whole"
            )
        self.saturation = self._saturation(sample)
        survey = self._survey()
        flat = self._mean_frame(self.flats) if self.flats else None
        if flat is None and "flat_value" in self.raw.values:
            flat = np.full(self.shape, self.raw.values["flat_value"], np.float32)
        dark = self._dark(flat, survey)
        flat = None if flat is None else flat - dark
        self._require_raw(survey, flat)

        dead = ~np.isfinite(dark) | (survey.numbers.sum(axis=0) == 0)
        if flat is not None:
            dead |= pixels.dead_pixels(flat)
        if "mask" in self.raw.values:
            dead |= self.raw.values["mask"][self.rows]
        if dead.mean() > 0.75:
            raise InputError(
                f"{dead.mean():.0%} of the pixels in {self.name} are dead or saturated in the "
                "flats; check that flats and darks are not swapped, or name them with "
                "--flat-path and --dark-path"
            )
        self.dark = np.where(dead, np.nan, dark)
        gain, sigma = self._noise(self._unsaturated(sample) - self.dark[self.sample_part], flat)
        stuck = pixels.stuck_pixels(survey, self.dark, gain) & ~dead
        self.counts |= {"dead_pixels": int(dead.sum()), "stuck_pixels": int(stuck.sum())}
        self.dark[stuck] = np.nan

        blank = self._blank(flat, survey, gain)
        if self.per_view and flat is not None:
            blank = blank / np.where(dead, 1, flat)
        bad = dead | stuck
        flats = self.flats if self.per_view else None
        arrays = (
            np.where(bad, 0, dark).astype(np.float32),
            np.where(bad, np.nanmedian(blank), blank).astype(np.float32),
        )
        return Calibration(
            *arrays,
            flats,
            bad,
            gain,
            sigma,
            self.saturation,
            self.origins,
            self.counts,
            self.warnings,
        )

    def _sample(self, frames: Frames, which: np.ndarray) -> np.ndarray:
        rising = np.argsort(which)
        sample = frames.select(which[rising]).read(self.rows[self.sample_part])[np.argsort(rising)]
        return np.where(np.isfinite(sample), sample, np.nan)

    def _unsaturated(self, frames: np.ndarray) -> np.ndarray:
        return np.where(np.abs(frames) < (self.saturation or np.inf), frames, np.nan)

    def _saturation(self, sample: np.ndarray) -> float | None:
        if "saturation" in self.raw.values:
            self.origins["saturation"] = self.raw.origins["saturation"]
            return self.raw.values["saturation"]
        kind = self.readings.data.dtype
        whole = float(np.iinfo(kind).max) if kind.kind in "iu" else None
        level = pixels.saturation_level(sample, self.raw.values.get("full_scale", whole))
        self.origins["saturation"] = "the top of the readings' range" if level else "none found"
        return level

    def _survey(self) -> Survey:
        mine = views_of(self.team, self.geometry)
        sectors = np.argsort(self.geometry.path[0])[mine] * SECTORS // self.geometry.views
        readings = self.readings.select(mine)
        survey = Survey(*self.shape)
        lost = np.zeros(2, np.int64)
        for views, rows in blocks(readings, self.rows):
            frames = readings.select(views).read(self.rows[rows])
            if not np.abs(frames).max() < (self.saturation or np.inf):
                missing = (~np.isfinite(frames)).sum()
                frames = self._unsaturated(frames)
                lost += missing, np.isnan(frames).sum() - missing
            survey.add(frames, sectors[views], rows)
        survey.combine(self.team)
        self.team.add_up(lost)
        self.counts["nan_readings"], self.counts["saturated_readings"] = lost.tolist()
        return survey

    def _mean_frame(self, frames: Frames) -> np.ndarray:
        survey = Survey(*self.shape, sectors=1)
        for some, rows in blocks(frames, self.rows):
            block = self._unsaturated(frames.select(some).read(self.rows[rows]))
            survey.add(block, np.zeros(len(block), int), rows)
        return survey.mean()

    def _dark(self, flat: np.ndarray | None, survey: Survey) -> np.ndarray:
        self.darks = darks = self.raw.darks
        if darks is None:
            self.origins["dark"] = self.raw.origins.get("dark_value", "absent: taken as zero")
            return np.full(self.shape, self.raw.values.get("dark_value", 0.0), np.float32)
        bright = float(np.median(np.nan_to_num(survey.high if flat is None else flat, neginf=0)))
        closed = noise.unlit(self._sample(darks, np.arange(darks.shape[0])), bright)
        self.darks = darks.select(closed)
        self.counts["lit_darks"] = int((~closed).sum())
        self.origins["dark"] = f"mean of {closed.sum()} in {darks.data.name}"
        return self._mean_frame(self.darks)

    def _require_raw(self, survey: Survey, flat: np.ndarray | None) -> None:
        """Refuse transmissions and line integrals, whose noise no longer follows the model."""
        values = self.raw.values
        top = float(np.median(survey.high.max(axis=1)))
        if survey.low.min() == survey.high.max():
            raise InputError(
                f"every reading in {self.name} is {top:g}; check that the scan was written whole"
            )
        mean = np.nan_to_num(survey.mean())
        whole_numbers = all((bound == np.round(bound)).all() for bound in (survey.low, survey.high))
        if top > LOGGED_BELOW or whole_numbers:
            return
        if "I0" in values:
            level = values["I0"] * values.get("gain", 1.0)
        else:
            level = None if flat is None else float(np.median(np.nan_to_num(flat)))
        # Line integrals rise towards the middle of the detector, where readings fall.
        edges = mean[:, [0, -1]].mean()
        middle = mean[:, mean.shape[1] // 4 : -mean.shape[1] // 4].mean()
        logged = middle > 2 * abs(edges)
        repeats = (
            self.flats is not None
            and self.flats.shape[0] > 1
            and flat is not None
            and np.ptp(np.nan_to_num(flat)) > 0
        )
        unit_flat = (
            level is not None
            and abs(level - 1) < 0.1
            and not (repeats or {"gain", "I0"} & set(values))
        )
        if level is None or level > 50 * top or unit_flat or logged:
            raise InputError(
                f"the data in {self.name} reach only {top:.3g}, so they are already "
                f"{'logged or reconstructed' if logged else 'normalised'}; "
                "give the raw readings with their flats and darks"
            )

    def _noise(self, signals: np.ndarray, flat: np.ndarray | None) -> tuple[float, float]:
        """The gain, and sigma in photons."""
        values, origins = self.raw.values, self.origins
        gain, sigma = values.get("gain"), values.get("sigma")
        origins |= {name: self.raw.origins[name] for name in ("gain", "sigma") if name in values}
        if gain is None and "I0" in values:
            gain = 1.0 if flat is None else float(np.nanmedian(flat + 0 * self.dark)) / values["I0"]
            origins["gain"] = (
                "1, as I0 is given in photons" if flat is None else "the flats over I0"
            )
        if gain is not None and sigma is not None:
            return gain, sigma

        variance, bound = None, np.inf
        if self.darks is not None:
            darks = self._sample(self.darks, np.arange(self.darks.shape[0])[:MOST_FRAMES])
            if len(darks) > 1 and (darks[1:] != darks[0]).any():
                variance = noise.dark_variance(darks + 0 * self.dark[self.sample_part])
                origins.setdefault("sigma", f"the scatter of {len(darks)} darks")
            elif np.ptp(np.nan_to_num(darks)) > 0:
                bound = noise.dark_variance_bound(darks[0])
        if gain is None and self.flats and self.flats.shape[0] > 1 and not self.per_view:
            flats = self._unsaturated(
                self._sample(self.flats, np.arange(self.flats.shape[0])[:MOST_FRAMES])
            )
            gain = noise.gain_from_flats(flats - self.dark[self.sample_part], variance or 0.0)
            if gain is not None:
                origins["gain"] = f"the scatter of {len(flats)} flats"
        if gain is None or (variance is None and sigma is None):
            gain, variance = self._noise_from_readings(signals, gain, variance, bound)
        return gain, float(np.sqrt(variance or 0.0)) / gain if sigma is None else sigma

    def _noise_from_readings(
        self, signals: np.ndarray, gain: float | None, variance: float | None, bound: float
    ) -> tuple[float, float]:
        guessed = [name for name in ("gain", "sigma") if name not in self.origins]
        fitted, variance = noise.noise_from_readings(signals, gain, variance, bound)
        finite = signals[np.isfinite(signals)]
        counting = finite.min() >= 0 and (finite == finite.round()).all()
        how = "estimated from the readings"
        if counting and 0.8 < (gain or fitted) < 1.25 and variance < 0.15 * finite.mean():
            fitted, variance, how = gain or 1.0, 0.0, "the readings are whole Poisson counts"
        elif fitted < 1e-8 * finite.max():
            fitted, how = 1.0, "assumed, as the readings show no photon noise"
        self.origins |= dict.fromkeys(guessed, how)
        self.warnings.append(
            f"too few flats or darks to measure {' and '.join(guessed)} ({how}); give "
            + " and ".join(f"--{name}" for name in guessed) + " if you know better"
        )  # fmt: skip
        return fitted, variance

    def _blank(self, flat: np.ndarray | None, survey: Survey, gain: float) -> np.ndarray:
        """I0 for each pixel, in photons."""
        stated, options = self.raw.values.get("I0"), self.options
        mean = (survey.mean() - self.dark) / gain
        if flat is not None:
            blank = (flat + 0 * self.dark) / gain
            source = (
                f"{self.flats.shape[0]} in {self.flats.data.name}"
                if self.flats
                else self.raw.origins["flat_value"]
            )
            self.origins["I0"] = (
                f"one flat for each view, {source}" if self.per_view else f"flats: {source}"
            )
        if stated is not None:
            # Flats that differ only by their noise add nothing to a known I0.
            frames = self.flats.shape[0] if self.flats else 1
            exact = self.per_view or "exact_flats" in self.raw.values
            patterned = flat is not None and np.nanvar(blank) > (
                0 if exact else 2 * np.nanmedian(blank) / frames
            )
            # I0 is the level of the whole detector, whichever rows are being read.
            level = self.raw.values.get("exact_flats", 0) / gain or (
                np.nanmedian(blank) if patterned else 1
            )
            blank = blank * (stated / level) if patterned else np.full(self.shape, stated)
            self.origins["I0"] = self.raw.origins["I0"] + (
                ", with the flats' pattern" if patterned else ""
            )
        elif flat is None:
            profile = pixels.running_median(np.nan_to_num(mean), 5)
            blank = np.full(self.shape, float(np.quantile(profile, 0.97)))
            require_positive(f"the air's level in {self.name}", float(blank[0, 0]))
            self.origins["I0"] = "estimated from the brightest pixels"
            self.warnings.append(
                "there are no flats, so the brightest pixels are taken for air; "
                "give --flat-path or --I0"
            )

        def wanted(option: bool | None, by_default: bool) -> bool:
            return stated is None and by_default if option is None else option

        if wanted(options.rescale_flat, by_default=flat is not None):
            level = pixels.air_level(mean / blank)
            if level is not None:
                blank = blank * level
                self.origins["I0"] += f", times {level.mean():.3f} to match the air"
                self.warnings.append(
                    f"the air reads {level.mean():.3f} of the flat, which was rescaled; "
                    "--no-rescale-flat keeps it"
                )
        enough_views = self.geometry.views >= 2 * SECTORS
        if enough_views and wanted(options.rings, by_default=not self.per_view):
            factors = np.ones(self.shape, np.float32)
            for row in range(0, self.shape[0], 32):
                rows = slice(row, row + 32)
                factors[rows] = pixels.ring_factors(
                    (survey.sector_means(rows) - self.dark[rows]) / (gain * blank[rows])
                )
            blank = blank * factors
            self.counts["ring_corrected_pixels"] = int((factors != 1).sum())
        return blank
