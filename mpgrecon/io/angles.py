"""View angles in degrees, from numbers that may not say what they are."""

import numpy as np

from ..errors import InputError

LEAST_SPAN = 20.0  # degrees; less is not tomography
RADIAN_TURN = 2 * np.pi * 1.1  # with some overscan


def in_degrees(
    values: np.ndarray, name: str, file_units: str, given_units: str | None
) -> tuple[np.ndarray, str]:
    """The angles, and a few words on how their unit was decided."""
    if not np.isfinite(values).all():
        view = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f"{name} is {values[view]} at view {view}; repair it, "
            "or leave such views out with --views"
        )
    span = float(np.ptp(values))
    if span == 0:
        raise InputError(
            f"every angle in {name} is {values[0]:g}; "
            "name the real ones with --theta-path or --angles FIRST,LAST"
        )
    if given_units:
        angles = np.degrees(values) if given_units == "radians" else values
        return angles, f"{given_units} by option"
    settle = "give --angle-units degrees or --angle-units radians"
    if file_units.startswith("rad"):
        if abs(span / 180 - 1) < 0.03 or abs(span / 360 - 1) < 0.015:
            raise InputError(
                f"{name} says radians but spans {span:.4g}, which looks like degrees; {settle}"
            )
        return np.degrees(values), "radians"
    if file_units.startswith(("deg", "°")):
        if span < LEAST_SPAN:
            raise InputError(f"{name} says degrees but spans only {span:.4g}; {settle}")
        return values, "degrees"
    if file_units:
        raise InputError(f"{name} has the unknown units {file_units!r}; {settle}")
    if span <= RADIAN_TURN:
        return np.degrees(values), f"no units: radians, as they span {span:.3g}"
    if span < 90:
        raise InputError(
            f"{name} has no units and spans {span:.4g}: a short arc or several turns; {settle}"
        )
    return values, f"no units: degrees, as they span {span:.4g}"
