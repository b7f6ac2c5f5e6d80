"""A source and a detector for each view: ASTRA's vectors as text, and RTK's geometry."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from ..geometry.table import Turn
from .number_table import read_table
from .text import read_text

RTK_ROOT = "RTKThreeDCircularGeometry"
RTK_VALUES = (
    *("GantryAngle", "OutOfPlaneAngle", "InPlaneAngle"),
    *("SourceToIsocenterDistance", "SourceToDetectorDistance", "SourceOffsetX", "SourceOffsetY"),
    *("ProjectionOffsetX", "ProjectionOffsetY", "RadiusCylindricalDetector"),
)
FROM_RTK = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])  # its (x, -z, y) is our (x, y, z)


def names_vectors(path: str | Path | None) -> bool:
    """Whether a --geometry is one of these files, to judge by its ending."""
    return Path(path or "").suffix.lower() in (".geom", ".xml")


def read_vectors(
    path: Path,
    rows: int,
    columns: int,
    pitches: tuple[float, float] | None,
    place: tuple[float, ...] | None = None,
) -> tuple[Geometry, Turn]:
    """`Geometry.unturned`, for a detector of that size.

    Only RTK's file needs the `pitches` of its columns and its rows, in mm. Its frames lie
    as the header's `frame_place` says, or else about their middle.
    """
    if path.suffix.lower() == ".xml":
        vectors, beam, detector = _rtk_vectors(path, pitches, place or (0, 0, 1, 1))
    else:
        vectors, beam, detector = read_table(path, "the vectors", 12).numbers, "cone", "flat"
    try:
        flat, turn = Geometry.from_vectors(vectors, rows, columns, beam).unturned
        if detector == "flat":
            return flat, turn
        return Geometry.from_vectors(flat.vectors, *flat.shape[1:], beam, detector), turn
    except InputError as error:
        raise InputError(f"{path}: {error.cause}", error.remedy) from None


def _rtk_vectors(
    path: Path, pitches: tuple[float, float] | None, place: tuple[float, ...]
) -> tuple[np.ndarray, str, str]:
    from scipy.spatial.transform import Rotation

    values = _rtk_values(path)
    if pitches is None:
        raise InputError(f"{path} does not give the size of the pixels", "give --pixel-size")
    to_axis, to_detector, radius = values[:, 3], values[:, 4], values[:, 9]
    is_cone, zero = bool(to_detector.all()), np.zeros(len(values))
    if to_detector.any() != is_cone:
        raise InputError(f"{path} has both parallel and cone-beam views", "keep one kind")
    if radius.any() and not np.allclose(radius, to_detector):
        raise InputError(
            f"the detector in {path} does not curve about the source",
            "rebin the frames to a flat detector",
        )
    source = [*values[:, 5:7].T, to_axis] if is_cone else [zero, zero, zero - 1]
    centre = [*(values[:, 7:9] + place[:2]).T, (to_axis - to_detector) * is_cone]
    steps = [zero + pitches[0] * place[2], zero, zero], [zero, zero + pitches[1] * place[3], zero]
    local = np.array([source, centre, *steps]).transpose(2, 0, 1)
    turns = Rotation.from_euler("YXZ", values[:, :3], degrees=True).as_matrix()
    vectors = (local @ turns.swapaxes(1, 2) @ FROM_RTK).reshape(-1, 12)
    return vectors, "cone" if is_cone else "parallel", "arc" if radius.any() else "flat"


def _rtk_values(path: Path) -> np.ndarray:
    """(views, RTK_VALUES). A value holds until the file gives another."""
    remedy = "give the file that RTK's geometry writer made"
    text = read_text(path, "RTK's geometry")
    try:
        if "<!ENTITY" in text:  # they could expand without bound
            raise ElementTree.ParseError("it defines entities")
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path} cannot be read as XML ({error})", remedy) from None
    if root.tag != RTK_ROOT:
        raise InputError(f"{path} has <{root.tag[:40]}> in place of <{RTK_ROOT}>", remedy)
    now, views = dict.fromkeys(RTK_VALUES, 0.0), []
    for entry in root:
        for each in entry.iter():
            try:
                now |= {each.tag: float(each.text or "")} if each.tag in now else {}
            except ValueError:
                now[each.tag] = np.nan
        if wrong := [name for name, value in now.items() if not np.isfinite(value)]:
            raise InputError(f"a <{wrong[0]}> in {path} is not a number", "correct it")
        if entry.tag == "Projection":
            views.append(list(now.values()))
    if not views:
        raise InputError(f"{path} has no <Projection>", remedy)
    return np.array(views)
