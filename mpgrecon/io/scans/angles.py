"""View angles in degrees, from numbers that may not say what they are."""

import numpy as np

from ...errors import InputError
from ...geometry.scanner import RADIAN_TURN

LEAST_SPAN = 20.0  # degrees; less is not tomography
# Without units, a shorter span might as well be a helix of several turns in radians.
SURELY_DEGREES = 90.0
# Radians that span 180 or 360 to within this are degrees: a few steps short of a half or a turn.
NEARLY_A_TURN = 5.4


def require_degrees(first: float, last: float) -> None:
    """Refuse the ends that --angles gives if they are too close to be degrees of a scan."""
    span, given = abs(last - first), f"--angles {first:g},{last:g}"
    if span == 0:
        raise InputError(f"{given} gives every view one angle", "give the first and the last")
    if span < LEAST_SPAN:
        raise InputError(
            f"{given} looks like radians, and --angles takes degrees",
            f"give {np.degrees(first):.5g},{np.degrees(last):.5g}, or add --angle-units radians "
            "(or degrees, if the arc is that short)",
        )


def in_degrees(
    values: np.ndarray, name: str, file_units: str, given_units: str | None
) -> tuple[np.ndarray, str]:
    """The angles, and a few words on how their unit was decided."""
    if not np.isfinite(values).all():
        view = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f"{name} is {values[view]} at view {view}",
            "repair it, or leave such views out with --views",
        )
    span = float(np.ptp(values))
    if span == 0:
        raise InputError(
            f"every angle in {name} is {values[0]:g}",
            "name the real ones with --theta-path or --angles FIRST,LAST",
        )
    if given_units:
        angles = np.degrees(values) if given_units == "radians" else values
        return angles, f"{given_units} by option"
    settle = "give --angle-units degrees or --angle-units radians"
    if file_units.startswith("rad"):
        if min(abs(span - 180), abs(span - 360)) < NEARLY_A_TURN:
            raise InputError(
                f"{name} says radians but spans {span:.4g}, which looks like degrees", settle
            )
        return np.degrees(values), "radians"
    if file_units.startswith(("deg", "°")):
        if span < LEAST_SPAN:
            raise InputError(f"{name} says degrees but spans only {span:.4g}", settle)
        return values, "degrees"
    if file_units:
        raise InputError(f"{name} has the unknown units {file_units!r}", settle)
    if span <= RADIAN_TURN:
        return np.degrees(values), f"no units: radians, as they span {span:.3g}"
    if span < SURELY_DEGREES:
        raise InputError(
            f"{name} has no units and spans {span:.4g}: a short arc or several turns", settle
        )
    return values, f"no units: degrees, as they span {span:.4g}"
