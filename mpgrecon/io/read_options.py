"""What a user can say about a scan file. Imports no NumPy, like settings.py."""

import os
import re
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from ..errors import (
    MOST_PHOTONS,
    InputError,
    require_choice,
    require_finite,
    require_hardening,
    require_positive,
    require_type,
    require_whole,
    require_within,
)

ANGLE_UNITS = ("degrees", "radians")
LARGEST_ANGLE = 1e12  # degrees; past it, double precision loses the place within a turn
UPWARDS = ("first-row", "last-row")
DATA_KINDS = ("counts", "transmission", "line-integrals")
PATIENT_POSITIONS = ("HFS", "FFS", "gantry")
DATASETS = ("data_path", "theta_path", "flat_path", "dark_path", "key_path")


@dataclass(frozen=True)
class ReadOptions:
    """Each beats the file. None leaves it to the file, or to an estimate.

    `read_scan` takes the same names, and its docstring explains them.
    """

    geometry: str | Path | None = None
    entry: str | None = None
    data_path: str | None = None
    theta_path: str | None = None
    flat_path: str | None = None
    dark_path: str | None = None
    key_path: str | None = None
    axes: str | None = None
    angles: tuple[float, float] | None = None
    angle_units: str | None = None
    up: str | None = None
    pixel_size: float | None = None
    center: float | str | None = None
    I0: float | None = None
    sigma: float | None = None
    gain: float | None = None
    saturation: float | None = None
    mu_water: float | None = None
    flat_per_view: bool | None = None
    rescale_flat: bool | None = None
    rings: bool | None = None
    rows: slice | None = None
    views: slice | None = None
    bin: int = 1
    roll: float | str | None = None
    reverse_rotation: bool | None = None
    outliers: bool | None = None
    lost_frames: bool | None = None
    drift: bool | None = None
    data_kind: str | None = None
    spectrum: str | Path | Any = None  # or a Spectrum
    hardening: float | str | None = None
    background: float | str | Path | None = None
    z_range: tuple[float, float] | None = None
    patient_position: str | None = None
    patient_axes: str | None = None
    columns: slice | None = None
    pixel_offsets: bool | None = None
    pixel_scales: bool | None = None
    censored: bool | None = None
    dark_edges: bool | None = None
    fit_noise: bool | None = None
    bowtie: str | None = None
    water_scan: str | Path | None = None
    bone: bool | None = None
    metal: bool | None = None
    paganin: float | None = None
    energy: float | None = None
    distance: float | None = None
    align: bool | None = None
    tilt: float | str | None = None

    def __post_init__(self) -> None:
        for name in ("geometry", "entry", "axes", *DATASETS):
            require_type(name, getattr(self, name), str | os.PathLike | None, "give it as text")
            if name in DATASETS and getattr(self, name):
                self._set(name, os.fspath(getattr(self, name)))
        for name in (
            "pixel_size",
            "gain",
            "saturation",
            "mu_water",
            "bin",
            "paganin",
            "energy",
            "distance",
        ):
            require_positive(name, getattr(self, name))
        require_within("I0", self.I0, 1 / MOST_PHOTONS, MOST_PHOTONS)
        require_within("sigma", self.sigma, 0, MOST_PHOTONS, or_zero=True)
        self._set("bin", require_whole("bin", self.bin))
        if self.angles is not None:
            self._set("angles", _first_and_last(self.angles))
        if self.angle_units is not None:
            require_choice("angle unit", self.angle_units, ANGLE_UNITS)
        if self.up is not None:
            require_choice("up", self.up, UPWARDS)
        if self.data_kind is not None:
            require_choice("data kind", self.data_kind, DATA_KINDS)
        if self.patient_position is not None:
            require_choice("patient position", self.patient_position, PATIENT_POSITIONS)
        if self.patient_axes is not None:
            self._check_patient_axes()
        self._check_beam()
        if self.z_range is not None:
            self._set("z_range", _low_and_high(self.z_range))
        for name, meaning in (
            ("center", "a column index"),
            ("roll", "degrees"),
            ("tilt", "degrees"),
        ):
            if isinstance(value := getattr(self, name), str):
                require_choice(name, value, ["auto"])
            elif value is not None:
                require_finite(name, value, f"{meaning} or auto")
        for name in ("rows", "columns", "views"):
            self._set(name, part := _as_slice(name, getattr(self, name)))
            if name != "views" and part is not None and part.step not in (None, 1):
                raise InputError(
                    f"{name} cannot be skipped", "give START:END, and --bin to merge them"
                )
        if self.views is not None and self.views.step is not None and self.views.step < 1:
            raise InputError(f"the step between views is {self.views.step}", "give 1 or more")

    def _check_patient_axes(self) -> None:
        axes = str(self.patient_axes).strip().upper()
        if not re.fullmatch("([LR][AP]|[AP][LR])[SI]", axes):
            raise InputError(
                f"the patient's axes are {axes[:9]!r}",
                "say where the file's x, y and z point, such as RAI: one of L and R, one of A and "
                "P, and last S or I",
            )
        if self.patient_position:
            raise InputError("a patient's position and axes both give the orientation", "keep one")
        self._set("patient_axes", axes)

    def _check_beam(self) -> None:
        if not hasattr(self.spectrum, "attenuations"):
            require_type("spectrum", self.spectrum, str | os.PathLike | None, "name its file")
        if self.spectrum and self.hardening is not None:
            raise InputError("a spectrum and a hardening both describe the beam", "keep one")
        require_type("bowtie", self.bowtie, str | None, "name its material")
        require_type("water_scan", self.water_scan, str | os.PathLike | None, "name its file")
        if self.water_scan and (self.spectrum or self.bowtie or self.hardening is not None):
            raise InputError(
                "a water scan describes the whole beam", "drop --spectrum, --bowtie and --hardening"
            )
        if isinstance(self.hardening, str):
            require_choice("hardening", self.hardening, ["auto"])
        else:
            require_hardening(self.hardening)
        if isinstance(self.background, str | os.PathLike):
            name = os.fspath(self.background)  # a path that bears the name of the choice stays one
            self._set("background", f"./{name}" if name == "auto" != self.background else name)
        else:
            require_within("the background", self.background, 0, MOST_PHOTONS, or_zero=True)

    @property
    def keeps_detector(self) -> bool:
        """Whether the detector is still the one that a file's default grid was made for."""
        return not (self.rows or self.columns or self.bin > 1 or self.pixel_size)

    @property
    def background_frames(self) -> str | None:
        """The name of the background's frames, unless it is a number or is to be fitted."""
        named = self.background
        return named if isinstance(named, str) and named != "auto" else None

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def _require_pair(name: str, either: str, pair: Any, remedy: str) -> None:
    """Two finite numbers. `either` is what a message calls one of them."""
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"{name} is not a pair of numbers", f"give {remedy}")
    for number in pair:
        require_finite(either, number, remedy)


def _first_and_last(angles: Any) -> tuple[float, float]:
    remedy = "the first and the last angle, such as (0, 180)"
    _require_pair("angles", "one of the angles", angles, remedy)
    for angle in angles:
        if abs(angle) > LARGEST_ANGLE:
            raise InputError(f"one of the angles is {angle:g}", f"give {remedy}")
    return angles[0], angles[1]


def _low_and_high(heights: Any) -> tuple[float, float]:
    remedy = "the lowest and the highest z in mm, such as -40,25"
    _require_pair("the range of z", "an end of the range of z", heights, remedy)
    return float(min(heights)), float(max(heights))


def _as_slice(name: str, part: Any) -> slice | None:
    """A list is refused, since [0, 2] might as well mean rows 0 and 2."""
    if isinstance(part, range):
        part = slice(part.start, part.stop, part.step)
    elif isinstance(part, tuple) and len(part) == 2:
        part = slice(*part)
    remedy = "give slice(START, END) or (START, END), in whole numbers"
    require_type(name, part, slice | None, remedy)
    for bound in (part.start, part.stop, part.step) if part else ():
        require_type(f"a bound of {name}", bound, Integral | None, remedy)
    return part
