"""A scan in memory, fitted as its file would be."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..distributed import Communicator
from ..raw import ArrayFrames, Header, RawScan, Selection
from ..scan import Scan
from .fit import FitOptions, fit_model
from .fitted import Fitted
from .placing import Finders
from .summary import summarise


def corrected(scan: Scan, finders: Finders | None = None) -> Scan:
    """The scan under its fitted `model`, as `write_scan` and then `read_scan` would give it.

    `provenance["found"]` describes what was found.
    """
    raw, selection = _as_raw(scan), Selection.of(scan.geometry.shape, None, None, 1)
    model = fit_model(
        raw,
        selection,
        scan.geometry,
        FitOptions(),
        Communicator(),
        name="the scan",
        finders=finders,
    )
    fitted = Fitted(raw, selection, model)
    provenance = scan.provenance | {"found": summarise(fitted, model.geometry.center_row)}
    under_model = partial(
        replace, scan, geometry=model.geometry, provenance=provenance, model=model
    )
    if fitted.readings.changes_nothing and not model.bad.any() and model.saturation is None:
        return under_model()  # with no second copy of the readings
    read = fitted.read()
    return under_model(counts=read.counts, I0=read.I0, background=read.background)


def _as_raw(scan: Scan) -> RawScan:
    """Photons are the readings of a detector with a gain of 1, no offset and an exact flat."""
    level, background = float(np.median(scan.I0)), scan.background
    header = Header(
        I0=level,
        exact_flat_level=level,
        sigma=scan.sigma,
        gain=1.0,
        states_counts=True,
        center_column=scan.geometry.center_column,
        roll=scan.geometry.roll or None,
        tilt=scan.geometry.tilt or None,
        yaw=scan.geometry.yaw or None,
        gantry=scan.geometry.gantry,
        spectrum=scan.spectrum,
        background=None if background is None else ArrayFrames(background, "background"),
    )
    header.origins = dict.fromkeys(header.stated, "the scan")
    frames = ArrayFrames(scan.counts, "counts"), ArrayFrames(scan.I0, "I0")
    return RawScan("arrays", *frames, header=header)
