"""mpgrecon info."""

import json
from typing import Any

import click

from ..errors import InputError, MpgreconError, printable
from ..io.read_options import ReadOptions
from . import console, groups, types
from .config import option
from .help import Command, heading

EXAMPLES = [
    ("Show what is found in a scan.", "mpgrecon info scan.h5"),
    (
        "Look for the centre although the file states one, and print JSON.",
        "mpgrecon info scan.h5 --center auto --json",
    ),
]


@click.command(cls=Command, examples=EXAMPLES)
@click.argument(
    "scans", nargs=-1, required=True, type=click.Path(readable=False), metavar="SCAN..."
)
@heading("Common options")
@option(
    "--format",
    type=click.Choice(["table", "json", "toml"]),
    default="table",
    show_default=True,
    help="Print a table, one JSON object for each scan, or the fitted places as a --geometry file.",
)
@option("--json", "as_json", is_flag=True, help="Print JSON, like --format json.")
@groups.reading
@groups.common
def info(scans: tuple[str, ...], format: str, as_json: bool, **values: Any) -> int:
    """Show what recon would find in a scan, and where each value comes from."""
    from ..io.geometry_file import placement_text
    from ..io.provenance import plain
    from ..io.scans import ScanFile

    reading, status = types.take(ReadOptions, values), 0
    paths = console.input_paths(scans)
    if format == "toml" and len(paths) > 1:
        raise click.UsageError("--format toml describes one scan; run info once for each")
    for path in paths:
        try:
            with ScanFile(path, reading) as file:
                found: dict[str, Any] = {"scan": str(path)} | file.findings()
                grid = file.default_grid
                origin = "the file" if file.grid else "the field of view"
                found["values"]["grid_shape"] = {"value": list(grid.shape), "origin": origin}
                found["values"]["voxel_size"] = {"value": list(grid.voxel_size), "origin": origin}
                found["has_truth"] = file.truth() is not None
            if as_json or format == "json":
                console.emit(json.dumps(plain(found)))
            elif format == "toml":
                if file.raw.header.gantry is not None or any(file.raw.header.turn):
                    raise InputError(
                        "a table of vectors has no TOML form",
                        "keep the table, or take Geometry.vectors from read_scan",
                    )
                console.emit(placement_text(file.geometry, found["values"]))
            else:
                console.emit(_table(found))
        except MpgreconError as error:
            console.complain(error, about=path)
            status = 1
    return status


def _table(found: dict[str, Any]) -> str:
    def words(value: Any) -> str:
        if isinstance(value, list):
            return ", ".join(map(words, value))
        return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)

    views, rows, columns = found["shape"]
    lines = [
        f"{found['scan']}: {found['format']}, {found['dataset']}, "
        f"{views} views of {rows} x {columns}, "
        f"lengths in {found['length_unit']}{', with a truth' * found['has_truth']}"
    ]
    lines += [
        f"  {name:<22} {words(entry['value']):<24} {entry['origin']}"
        for name, entry in found["values"].items()
    ]
    lines += [f"  {name:<22} {count}" for name, count in found["counts"].items()]
    lines += [f"  {flaw['cause']:<22} {flaw['message']}" for flaw in found["flaws"]]
    return "\n".join(map(printable, lines))
