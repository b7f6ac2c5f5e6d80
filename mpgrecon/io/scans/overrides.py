"""The options that state values. An option beats a geometry file, which beats the scan's file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...materials import mass_shares
from ...raw import Frames, Header
from ...raw.header import Motion
from ...spectrum import Spectrum
from .. import geometry_file
from ..read_options import ReadOptions
from ..spectrum_file import read_spectrum
from ..vector_files import names_vectors
from .named import named_frames
from .vectors import apply_vectors

OPTION = "option"  # the origin of such a value


def apply_options(header: Header, shape: tuple[int, int, int], options: ReadOptions) -> None:
    """Put the user's values into the header of a scan of (views, rows, columns)."""
    geometry_name = str(Path(options.geometry or ""))
    apply_vectors(header, shape, options)
    if options.geometry and not names_vectors(options.geometry):
        _apply_geometry_file(header, shape, Path(options.geometry))
    if options.angles:
        header.insist("angles", np.linspace(*options.angles, shape[0]), OPTION)
        header.angle_units = "degrees"
    if options.pixel_size:
        header.insist("column_pitch", options.pixel_size, OPTION)
        header.insist("row_pitch", options.pixel_size, OPTION)
        header.unit = "mm"
    _apply_data_kind(header, options)
    _apply_beam(header, shape, options)
    for name in ("I0", "sigma", "gain", "saturation", "mu_water", "energy", "distance"):
        header.insist(name, getattr(options, name), OPTION)
    for name, value in (
        ("center_column", options.center),
        ("roll", options.roll),
        ("tilt", options.tilt),
    ):
        if value == "auto":
            setattr(header, name, None)
        else:
            header.insist(name, value, OPTION)
    own = {name for name in header.doubted if header.origin(name) not in (OPTION, geometry_name)}
    header.doubted = frozenset(own - {"angles"} if options.reverse_rotation else own)


def _apply_data_kind(header: Header, options: ReadOptions) -> None:
    if options.data_kind == "counts":
        header.data_kind, header.states_counts = None, True
    elif options.data_kind not in (None, header.data_kind) and not header.is_corrected:
        if options.flat_path or options.dark_path:
            raise InputError(
                f"data of the kind {options.data_kind} need no flats or darks",
                "drop --flat-path and --dark-path, or --data-kind",
            )
        header.insist("data_kind", options.data_kind, OPTION)
        # These were in the units of the raw readings.
        header.gain = header.saturation = header.full_scale = header.exact_flat_level = None


def _apply_beam(header: Header, shape: tuple[int, int, int], options: ReadOptions) -> None:
    if isinstance(options.spectrum, Spectrum):
        header.insist("spectrum", options.spectrum, OPTION)
    elif options.spectrum:
        header.insist("spectrum", read_spectrum(Path(options.spectrum)), str(options.spectrum))
    elif options.hardening is not None:
        header.spectrum = None
        if options.hardening and not isinstance(options.hardening, str):
            header.insist("spectrum", Spectrum.of_hardening(options.hardening), OPTION)
    if header.spectrum:
        header.spectrum.require_columns(shape[2])
    if options.bowtie:
        mass_shares(options.bowtie)
        if not (header.spectrum and header.spectrum.mu_water):
            raise InputError(
                "--bowtie needs the energies of the central ray",
                "give the tube's --spectrum too, or a --water-scan in place of both",
            )
    in_mm = (header.column_pitch or header.row_pitch) and header.unit != "pixel"
    if options.spectrum and header.spectrum and in_mm:
        header.insist("mu_water", header.spectrum.mu_water, "the spectrum")
    if options.background == "auto":
        header.background = None
    elif options.background_frames:
        if not isinstance(header.background, Frames):  # unless the reader has found them
            named = named_frames(options.background_frames, "--background", shape[1:])
            header.insist("background", named, named.name)
    else:
        header.insist("background", options.background, OPTION)
    if isinstance(frames := header.background, Frames) and frames.shape[0] not in (1, shape[0]):
        raise InputError(
            f"the background in {frames.name} has {frames.shape[0]} frames for {shape[0]} views",
            "give one frame, or one for each view",
        )


def _apply_geometry_file(header: Header, shape: tuple[int, int, int], path: Path) -> None:
    values = geometry_file.read_values(path)
    for name, size in zip(geometry_file.COUNTS, shape, strict=True):
        if (stated := values.pop(name, size)) != size:
            raise InputError(
                f"{path} has {name} = {stated} and the scan has {size}",
                "correct or remove that key",
            )
    if (angles := geometry_file.view_angles(values, shape[0])) is not None:
        values["angles"], header.angle_units = angles, "degrees"
    if "column_pitch" in values or "row_pitch" in values:
        header.unit = "mm"
    header.describes_geometry = True
    if "center_row" in values:
        header.row_offset = None
    if header.motion and values.keys() & {"feed_per_turn", "source_z"}:
        header.motion = replace(header.motion, rows_per_turn=0.0)
    if values.keys() & geometry_file.TABLES.keys() and header.motion:
        header.motion = Motion(header.motion.origin, rows_per_turn=header.motion.rows_per_turn)
    for name in values.keys() - {"arc", "first_angle"}:
        header.insist(name, values[name], str(path))
