"""What a user is told of the beam's fit."""

import numpy as np

from ..finding import INTERIOR, Diagnosis, Finding, two_digits
from .profiles import Profiles
from .significance import LARGE_MISMATCH, MUCH
from .smooth import Surface


def interior_finding(profiles: Profiles) -> Finding:
    """The finding of a scan with no air, if matter covers both of its edges."""
    # An edge with no usable reading, such as a saturated one, is no evidence of matter.
    edges = np.nan_to_num(np.fmin.reduce(-profiles.logs[..., [0, 1, -2, -1]], axis=-1))
    noise = np.sqrt(profiles.noise[..., 0] + profiles.pattern[:, 0])
    if np.quantile(edges - noise, 0.25) <= MUCH * profiles.depth + profiles.tolerance:
        return Finding()
    diagnosis = Diagnosis(
        INTERIOR,
        100 * float(np.median(np.exp(-edges))),
        "% transmission at the edges",
        "the sample covers both edges of the detector, so local contrast is right but the level "
        "is uncertain",
        done="matter outside the field is solved for",
        remedy="if the edges are in fact air, give --rescale-flat; if slits shade them, leave "
        "them out with --columns",
        severity="doubtful",
    )
    return Finding(diagnoses=[diagnosis])


def shape_finding(shape: Surface, profiles: Profiles) -> Finding:
    """The finding of a shape which I0 was given."""
    size = 100 * float(np.ptp(shape.at(profiles.v, profiles.u)))
    error = float(shape.error(profiles.v, profiles.u).max())
    diagnosis = Diagnosis(
        "flat shape",
        size,
        "%",
        f"the beam's shape differs from the flat's by {two_digits(size)}%, "
        f"and is known to {two_digits(100 * error)}% behind the object",
        done="I0 has the fitted shape",
        remedy="take flats nearer to the scan in time; --no-rescale-flat keeps the flat",
        severity="doubtful" if error > MUCH * profiles.depth else "note",
    )
    return Finding({"I0": "with the beam's fitted shape"}, diagnoses=[diagnosis])


def level_finding(level: float) -> Finding:
    """The finding of a `level` which was added to the logarithm of I0."""
    ratio = float(np.exp(level))
    diagnosis = Diagnosis(
        "flat level",
        100 * (ratio - 1),
        "%",
        f"the air reads {ratio:.3f} of the flat",
        done="I0 was rescaled",
        remedy="--no-rescale-flat keeps it",
    )
    warning = (
        f"the air reads {ratio:.3f} of the flat, which was rescaled; --no-rescale-flat keeps it"
    )
    return Finding(
        {"I0": f"times {ratio:.3f} to match the air"},
        warnings=[warning] if abs(ratio - 1) > LARGE_MISMATCH else [],
        diagnoses=[diagnosis],
    )


def kept_finding(profiles: Profiles, largest: float, level: float, is_matter: bool) -> Finding:
    """The finding of a flat which was kept, though the air's logarithm differs by up to
    `largest`."""
    serious = largest > MUCH * profiles.depth
    if largest < LARGE_MISMATCH and not serious:
        return Finding()
    diagnosis = Diagnosis(
        "flat level",
        100 * float(np.expm1(level)),
        "%",
        f"the air reads {np.exp(level):.3f} of I0, and differs from it by up to {largest:.1%}",
        remedy="if the detector's edges see air, --rescale-flat matches I0 to it",
        severity="poor" if serious and not is_matter else "doubtful",
    )
    return Finding(diagnoses=[diagnosis])
