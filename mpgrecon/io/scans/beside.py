"""The geometry or the angles that lie beside frames which have none of their own."""

from dataclasses import replace
from pathlib import Path

from ...errors import InputError
from ..paths import first_bytes
from ..read_options import ReadOptions
from ..vector_files import RTK_ROOT
from .frame_names import files_in

# {} is the name of the scan's file without its ending, or that of its folder.
GEOMETRIES = "{}.toml", "{}.geom", "geometry.toml", "geometry.geom"
ANGLES = "{}.rawtlt", "{}.tlt", "{}_angles.txt", "angles.txt", "theta.txt"


def with_files_beside(options: ReadOptions, scan: Path) -> ReadOptions:
    """The options with such a file, unless they give a geometry or angles themselves."""
    if options.geometry or options.angles or options.theta_path:
        return options
    folder = scan if scan.is_dir() else scan.parent
    stem = (scan.stem if scan.is_file() else folder.absolute().name).lower()
    files = {path.name.lower(): path for path in files_in(folder)}

    def named(forms: tuple[str, ...]) -> Path | None:
        return next(filter(None, (files.get(form.format(stem)) for form in forms)), None)

    rtk = [path for name, path in files.items() if name.endswith(".xml") and _is_rtk(path)]
    rtk = [path for path in rtk if path.stem.lower() == stem] or rtk
    if (geometry := named(GEOMETRIES)) is None and len(rtk) > 1:
        raise InputError(
            f"{', '.join(path.name for path in rtk[:4])} may each be the geometry of {scan}",
            "name one with --geometry",
        )
    geometry, angles = geometry or next(iter(rtk), None), named(ANGLES)
    return replace(options, geometry=geometry, theta_path=str(angles) if angles else None)


def _is_rtk(path: Path) -> bool:
    return RTK_ROOT.encode() in first_bytes(path, 1 << 12)
