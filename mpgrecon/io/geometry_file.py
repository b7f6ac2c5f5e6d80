"""A scanner described in TOML. sample_data/geometry.toml is an example."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry import Geometry, check_scan_size
from ..grid import Grid
from ..raw.header import LENGTHS
from . import toml
from .units import millimetres_per
from .vector_files import names_vectors

WORDS = ("beam", "detector", "units")
COUNTS = ("views", "rows", "columns")
PLACES = ("center_column", "center_row", "roll", "tilt", "yaw")
NUMBERS = (*LENGTHS, *PLACES, "first_angle", "arc", "feed_per_turn")
LISTS = ("angles", "source_z")
TABLES = {"source_offsets": 3, "detector_shifts": 2, "gantry": 12}  # and the numbers in a line
LARGEST = 1e30  # TOML has inf and whole numbers of any size, which no float32 holds
GRID_KEYS = ("shape", "voxel_size", "origin")


def read_values(path: Path) -> dict[str, Any]:
    """The file's keys with lengths in mm, and a `grid` if it has one."""
    table = toml.load(path)
    if isinstance(table.get("geometry"), dict):
        table = table.pop("geometry") | table
    toml.require_known_keys(table, (*WORDS, *COUNTS, *NUMBERS, *LISTS, *TABLES, "grid"), path)
    grid = table.pop("grid", None)
    values = {key: _checked(path, key, value) for key, value in table.items()}
    if not values and grid is None:
        raise InputError(f"{path} describes nothing", "see sample_data/geometry.toml for the keys")
    scale = millimetres_per(values.pop("units", "mm"))
    if scale is None:
        raise InputError(f"{path} has the units {table['units']!r}", "give m, cm, mm or um")
    for key in {*LENGTHS, *TABLES, "feed_per_turn", "source_z"} & set(values):
        values[key] = values[key] * (np.repeat([scale, 1], 6) if key == "gantry" else scale)
    for one, other in (("angles", "arc"), ("angles", "first_angle"), ("source_z", "feed_per_turn")):
        if one in values and other in values:
            raise InputError(f"{path} gives both {one} and {other}", "keep one")
    if "first_angle" in values and "arc" not in values:
        raise InputError(
            f"{path} gives first_angle without arc", "add the degrees that the views cover"
        )
    if grid is not None:
        values["grid"] = _grid(path, grid, scale)
    return values


def placement_text(geometry: Geometry, values: dict[str, Any]) -> str:
    """A file with the centres, the tilts and each view's place, given the `values` of a summary."""
    lines = [f"{name} = {values[name]['value']:.4f}" for name in PLACES if name in values]
    for name in ("angles", *TABLES):
        if (table := getattr(geometry, name)) is not None:
            lines += [f"{name} = [", *(f"  {each}," for each in table.tolist()), "]"]
    return "\n".join(lines)


def view_angles(values: dict[str, Any], views: int) -> np.ndarray | None:
    """The listed angles, or `views` equal steps over the arc without its end."""
    if "arc" in values:
        return values.get("first_angle", 0.0) + values["arc"] * np.arange(views) / views
    return values.get("angles")


def source_heights(values: dict[str, Any], angles: np.ndarray) -> np.ndarray | None:
    """The listed heights, or a steady feed along the views, centred on z = 0."""
    if "feed_per_turn" not in values:
        return values.get("source_z")
    unwound = angles if np.ptp(angles) > 360 else np.unwrap(angles, period=360)
    turns = (unwound - unwound[0]) / 360 * (1 if unwound[-1] >= unwound[0] else -1)
    return values["feed_per_turn"] * (turns - (turns.min() + turns.max()) / 2)


def build_geometry(
    values: dict[str, Any], angles: np.ndarray, rows: int, columns: int, name: object
) -> Geometry:
    """A geometry from values under the names of its fields. One pitch stands for both."""
    given = {
        key: values[key]
        for key in ("beam", "detector", *LENGTHS, *PLACES, "source_z")
        if key in values
    }
    for key in TABLES.keys() & values.keys():  # a few lines are taken in turn
        if len(values[key]) > max(len(angles) // 2, 1) and len(values[key]) != len(angles):
            raise InputError(
                f"{key} has {len(values[key])} lines for {len(angles)} views",
                "give one for each view, or a few that the views take in turn",
            )
        given[key] = np.resize(values[key], (len(angles), TABLES[key]))
    distances = [key for key in LENGTHS[2:] if key in given]
    beam = given.setdefault("beam", "cone" if distances else "parallel")
    if beam == "fan" and rows == 1:
        beam = given["beam"] = "cone"
    pitch = given.get("column_pitch", given.get("row_pitch"))
    missing = [key for key in LENGTHS[2:] if key not in distances] + ["column_pitch"] * (
        pitch is None
    )
    if beam == "cone" and missing:
        raise InputError(
            f"{name} describes a cone beam without {' and '.join(missing)}",
            "add it, or give --geometry",
        )
    if pitch is not None:
        given = {"column_pitch": pitch, "row_pitch": pitch} | given
    unit = "pixel" if pitch is None else values.get("unit", "mm")
    return Geometry(angles, rows, columns, unit=unit, **given)


def read_geometry(path: Path) -> tuple[Geometry, Grid]:
    """A whole scanner, as `simulate` needs it, and its grid."""
    if names_vectors(path):
        raise InputError(
            f"{path} does not give the detector's size",
            "give a TOML file, or simulate Geometry.from_vectors in Python",
        )
    values = read_values(path)
    needed = ["columns", "column_pitch", *([] if "angles" in values else ["views", "arc"])]
    if missing := [key for key in needed if key not in values]:
        raise InputError(
            f"{path} lacks {', '.join(missing)}", f"a simulation needs {', '.join(needed)}"
        )
    views = values.get("views") or len(values["angles"])
    check_scan_size(views, values.get("rows", 1), values["columns"])
    angles = view_angles(values, views)
    if angles is None or len(angles) != views or np.ptp(angles) == 0:
        raise InputError(
            f"{path} does not give {views} distinct angles", "correct views, arc or angles"
        )
    if (heights := source_heights(values, angles)) is not None:
        values["source_z"] = heights
    geometry = build_geometry(values, angles, values.get("rows", 1), values["columns"], path)
    return geometry, values.get("grid") or geometry.default_grid()


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < LARGEST


def _checked(path: Path, key: str, value: Any) -> Any:
    if key in WORDS and isinstance(value, str):
        return value.strip().lower()
    if key in COUNTS and _is_number(value) and value == int(value) > 0:
        return int(value)
    if key in NUMBERS and _is_number(value):
        return float(value)
    if (
        key in (*LISTS, *GRID_KEYS)
        and isinstance(value, list)
        and value
        and all(map(_is_number, value))
    ):
        return np.array(value, np.float64)
    if key in TABLES:
        lines = value if isinstance(value, list) and value else [None]
        whole = all(isinstance(line, list) and len(line) == TABLES[key] for line in lines)
        if whole and all(_is_number(number) for line in value for number in line):
            return np.array(value, np.float64)
    kinds = {
        f"a list of lists of {TABLES.get(key)} numbers": tuple(TABLES),
        "a word in quotes": WORDS,
        "a whole number above zero": COUNTS,
        "a number without quotes": NUMBERS,
    }
    wanted = next((kind for kind, keys in kinds.items() if key in keys), "a list of numbers")
    raise InputError(f"{key} in {path} is {str(value)[:40]!r}", f"give {wanted}")


def _grid(path: Path, table: Any, scale: float) -> Grid:
    if isinstance(table, dict):
        toml.require_known_keys(table, GRID_KEYS, f"[grid] in {path}")
    if not isinstance(table, dict) or not {"shape", "voxel_size"} <= set(table):
        raise InputError(
            f"[grid] in {path} is incomplete", "give its shape and voxel_size, each as [z, y, x]"
        )
    grid = {key: _checked(path, key, value) for key, value in table.items()}
    return Grid(
        grid["shape"],
        grid["voxel_size"] * scale,
        grid["origin"] * scale if "origin" in grid else None,
    )


def describes_scanner(path: str | Path | None) -> bool:
    """Whether a --geometry states a whole scanner, and does not just amend a header."""
    return bool(path) and (names_vectors(path) or "beam" in read_values(Path(path or "")))
