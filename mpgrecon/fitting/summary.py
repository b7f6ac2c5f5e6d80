"""What was found in a scan, as `mpgrecon info` and the report of `recon` show it."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..finding import warnings_of
from ..geometry import Geometry
from ..raw import Frames
from .fitted import Fitted


def summarise(fitted: Fitted, center_row: float) -> dict[str, Any]:
    """Each value with where it came from, then the counts of what gets no weight.

    Both centres count the file's own pixels, as --center does. Other values are after binning,
    and offsets are the largest of each kind.
    """
    raw, photons, corrections = fitted.raw, fitted.photons, fitted.readings
    geometry, found = fitted.model.geometry, fitted.model.found
    header, calibration, chosen = raw.header, photons.calibration, photons.selection
    values = {
        "beam": geometry.kind,
        "angles": [float(geometry.angles.min()), float(geometry.angles.max())],
        "column_pitch": geometry.column_pitch,
        "row_pitch": geometry.row_pitch,
        "center_column": chosen.in_file(geometry.center_column),
        "center_row": center_row,
        "roll": geometry.roll,
    }
    values |= {name: getattr(geometry, name) for name in ("tilt", "yaw") if getattr(geometry, name)}
    if geometry.is_cone:
        names = ("detector", "source_to_axis", "source_to_detector")
        values |= {name: getattr(geometry, name) for name in names}
    if geometry.is_helical:
        values["source_z"] = [float(geometry.source_z.min()), float(geometry.source_z.max())]
        values |= _helix(geometry, raw.readings.shape[1] / chosen.tall)
    values |= {
        name: np.abs(table).max(axis=0).tolist()
        for name, table in geometry.per_view.items()
        if table.ndim == 2 and name != "gantry"
    }
    level = float(np.median(calibration.blank)) * chosen.tall * chosen.wide
    level *= 1 if corrections.pattern is None else float(np.median(corrections.pattern))
    values |= {
        "dark": float(np.median(calibration.dark)),
        "I0": None if calibration.flats else level,
        "gain": calibration.gain,
        "sigma": photons.sigma,
        "saturation": calibration.saturation,
    }
    origins = {name: header.origin(name) for name in header.stated}
    if header.motion:
        origins = dict.fromkeys(geometry.per_view, header.motion.origin) | origins
    if corrections.spectrum or "hardening" in found.origins:
        values["hardening"] = corrections.spectrum.hardening if corrections.spectrum else 0.0
        origins["hardening"] = header.origin("spectrum")
    if header.background:
        values["background"] = None if isinstance(header.background, Frames) else header.background
    if "background" in found.origins:
        values["background"] = 0.0 if (r := fitted.model.scatter) is None else float(r.mean())
    values |= {
        name: header.stated[name] for name in ("energy", "distance") if name in header.stated
    }
    if header.data_kind:
        values["data_kind"] = header.data_kind
    if header.patient_axes:
        values["patient_axes"] = header.patient_axes
    if header.mu_water:
        values["mu_water"] = header.mu_water
    origins["feed_per_turn"] = origins.get("source_z") or origins.get("feed_per_turn", "default")
    origins["pitch"] = "the feed over the detector's height at the axis"
    origins |= found.origins
    return {
        "format": raw.format,
        "dataset": raw.readings.name,
        "shape": list(geometry.shape),
        "length_unit": geometry.unit,
        "values": {
            name: {"value": value, "origin": origins.get(name, "default")}
            for name, value in values.items()
        },
        "counts": {"ring_corrected_pixels": 0} | found.counts,
        "warnings": header.warnings + warnings_of(found),
        "flaws": [asdict(diagnosis) for diagnosis in found.diagnoses],
    }


def _helix(geometry: Geometry, rows: float) -> dict[str, float]:
    """The feed per turn, and the pitch on a detector of so many `rows`."""
    turns = np.ptp(geometry.unwrapped_angles) / 360
    feed = float(np.ptp(geometry.source_z) / turns) if turns else np.inf
    return {
        "feed_per_turn": feed,
        "pitch": feed * geometry.magnification / (rows * geometry.row_pitch),
    }
