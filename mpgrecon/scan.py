"""Readings in photons, with the geometry and the noise model that explain them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .errors import (
    MOST_PHOTONS,
    InputError,
    require_finite,
    require_positive,
    require_type,
    require_within,
)
from .geometry import Geometry
from .grid import Grid
from .model import Model
from .open_beam import Factors
from .spectrum import Spectrum
from .volume import MU_WATER, Volume, require_attenuation


@dataclass(frozen=True, eq=False)
class Scan:
    """Readings that follow counts ~ Poisson(I0 exp(-f(u)) + r) + Normal(0, sigma²).

    u is the line integral. Without a spectrum f(u) = u, and without a background r = 0.
    `scan[views]` is the scan at some of its views.

    Args:
        counts: Photons, shape (views, rows, columns). Zero and negative values are data, and NaN
            marks a reading that gets no weight.
        geometry: Where each reading was taken.
        I0: Photons per ray with no object: a number, (rows, columns) or (views, rows, columns).
            It is kept with shape (1 or views, rows, columns).
        sigma: The electronic noise, in photons.
        grid: The default grid, if the scan has one.
        truth: The object of a simulated scan. No reconstruction reads it.
        mu_water: The attenuation of water in 1/mm, which sets the scale of HU.
        provenance: How the scan was made or read.
        spectrum: The tube's, which gives f.
        background: r in photons, such as scatter. It is given and kept like I0.
        model: What was fitted to the whole scan, if that has been done. The readings and I0
            already have it applied, and `reconstruct` does not fit it again.
    """

    counts: np.ndarray
    geometry: Geometry
    I0: Any
    sigma: float = 0.0
    grid: Grid | None = None
    truth: Volume | None = None
    mu_water: float = MU_WATER
    provenance: dict[str, Any] = field(default_factory=dict)
    spectrum: Spectrum | None = None
    background: Any = None
    model: Model | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        require_type("the geometry", self.geometry, Geometry, "give Scan(counts, geometry, I0)")
        require_type("the grid", self.grid, Grid | None, "give Grid(shape, voxel_size)")
        require_type("the spectrum", self.spectrum, Spectrum | None, "give Spectrum.of_energies")
        counts = _photons("the readings", self.counts)
        if counts.shape != self.geometry.shape:
            raise InputError(
                f"the readings have shape {counts.shape} and the geometry {self.geometry.shape}",
                "give both as (views, rows, columns)",
            )
        if self.spectrum:
            self.spectrum.require_columns(self.geometry.columns)
        if any(np.isinf(view).any() for view in counts):
            raise InputError("some readings are infinite", "make them NaN, which gets no weight")
        if not isinstance(self.I0, Factors):  # those are of an I0 that has been checked
            blank = _frames("I0", self.I0, counts.shape)
            require_positive("I0", float(blank.min()))
            require_within("I0", float(blank.max()), 1 / MOST_PHOTONS, MOST_PHOTONS)
            object.__setattr__(self, "I0", np.ascontiguousarray(blank))
        require_finite("sigma", self.sigma)
        require_within("sigma", self.sigma, 0, MOST_PHOTONS, or_zero=True)
        require_attenuation("mu_water", self.mu_water)
        object.__setattr__(self, "counts", counts)
        if self.background is not None:
            background = np.ascontiguousarray(
                _frames("the background", self.background, counts.shape)
            )
            for bound in (background.min(), background.max()):
                require_within("the background", float(bound), 0, MOST_PHOTONS, or_zero=True)
            object.__setattr__(self, "background", background if background.any() else None)

    def blank(self, views: slice | np.ndarray) -> np.ndarray:
        """I0 at some views, in a shape that broadcasts against their counts."""
        return self.I0 if len(self.I0) == 1 else self.I0[views]

    def background_at(self, views: slice | np.ndarray) -> np.ndarray | None:
        """r at some views, like `blank`; None if there is none."""
        steady = self.background is None or len(self.background) == 1
        return self.background if steady else self.background[views]

    def __getitem__(self, views: slice | np.ndarray) -> "Scan":
        return replace(
            self,
            counts=self.counts[views],
            geometry=self.geometry[views],
            I0=self.I0.of_views(views) if isinstance(self.I0, Factors) else self.blank(views),
            background=self.background_at(views),
        )

    def unturned(self) -> "Scan":
        """The scan with its frames as `Geometry.unturned` has them.

        It is itself if they already are.
        """
        geometry, turn = self.geometry.unturned
        if not any(turn):
            return self
        spectrum = self.spectrum and (self.spectrum.mirrored() if turn.columns else self.spectrum)
        frames = {name: getattr(self, name) for name in ("counts", "I0", "background")}
        turned = {name: turn.of(each) for name, each in frames.items() if each is not None}
        return replace(self, geometry=geometry, spectrum=spectrum, **turned)

    def share_not_positive(self) -> float:
        """The fraction of the readings that are zero or negative."""
        return sum(int((view <= 0).sum()) for view in self.counts) / self.counts.size


def _frames(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """One frame for all views, or one for each."""
    frames = _photons(name, values)
    try:
        return np.broadcast_to(
            frames, (shape[0] if frames.ndim == 3 and len(frames) > 1 else 1, *shape[1:])
        )
    except ValueError:
        raise InputError(
            f"{name} has shape {frames.shape} and the readings {shape}",
            "give a number, one value per pixel or one per reading",
        ) from None


def _photons(name: str, values: Any) -> np.ndarray:
    try:
        with np.errstate(over="ignore"):  # what overflows is refused as infinite
            return np.asarray(values, np.float32, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers", "give an array of photons") from None
