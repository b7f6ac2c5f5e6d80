"""mpgrecon evaluate."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError, MpgreconError
from . import config, console, groups, types
from .config import option
from .console import log
from .help import Command, heading
from .types import numbers

if TYPE_CHECKING:
    from ..report.metrics import Roi
    from ..volume import Volume

WIDEST = 1e15  # of a window, and the inverse of the narrowest: pictures are single precision
EXAMPLES = [
    ("Score a volume of a simulated scan.", "mpgrecon evaluate scan_mpg.h5"),
    (
        "Compare a volume with another, and write a page of both.",
        "mpgrecon evaluate scan_fbp.h5 --truth scan_mpg.h5 --html both.html",
    ),
]


@click.command(cls=Command, examples=EXAMPLES)
@click.argument(
    "volumes", nargs=-1, required=True, type=click.Path(readable=False), metavar="VOLUME..."
)
@heading("Figures")
@option(
    "--truth",
    type=click.Path(),
    metavar="FILE",
    help="Compare with this simulated scan or reference volume. The default is the scan that the "
    "volume was made from.",
)
@option(
    "--same-grid",
    is_flag=True,
    help="Compare voxel for voxel, whatever origin and voxel size the truth states.",
)
@option(
    "--format",
    type=click.Choice(config.TABLE_FORMATS),
    default="table",
    show_default=True,
    help="Print the figures in this format.",
)
@option(
    "--roi-radius",
    type=float,
    metavar="MM",
    help="Score a circle of this radius; inf takes whole slices. By default it is inscribed in "
    "the grid.",
)
@option(
    "--roi-center",
    type=numbers("Y,X"),
    help="Centre that circle here, in mm. The default is the middle of the grid.",
)
@option(
    "--roi-slices",
    type=types.SLICE,
    help="Score these slices. The default is the central 64% of them.",
)
@heading("Page")
@option(
    "--html",
    type=click.Path(),
    metavar="FILE",
    help="Also write a page with the slices, the verdicts and the curves. It needs no truth.",
)
@option(
    "--window",
    type=numbers("LOW,HIGH"),
    help="Open the page with this window, in HU with water at 1000, or in attenuation per pixel "
    "for a scan with no pixel size. By default it suits the object.",
)
@option("--force", is_flag=True, help="Replace an existing page.")
@groups.common
def evaluate(
    volumes: tuple[str, ...],
    truth: str | None,
    format: str,
    roi_radius: float | None,
    roi_center: tuple[float, float] | None,
    roi_slices: slice | None,
    html: str | None,
    window: tuple[float, float] | None,
    force: bool,
    same_grid: bool = False,
) -> int:
    """Print RMSE, SNR, bias and SSIM against the truth. `-` reads paths from standard input."""
    from ..io.atomic import store_text
    from ..io.volumes import read_volume
    from ..jobs.outputs import Outputs
    from ..jobs.protection import Inputs
    from ..report import metrics, page, tables

    with types.as_usage_error():
        roi = metrics.Roi(roi_radius, roi_center, roi_slices)
    if window and not -WIDEST < window[0] < window[1] - 1 / WIDEST < WIDEST:
        raise click.UsageError("--window needs LOW below HIGH")
    if not html:
        config.warn_of_unused({"window": "without --html"})
    paths = console.input_paths(volumes)
    read = [
        *paths,
        Path(truth or paths[0]),
        *config.config_files(),
        *console.standard_input(volumes),
    ]
    rows, entries = [], []
    with Outputs(Inputs(read), force, "--html") as outputs:
        if html:
            outputs.reserve(Path(html))
        given = read_volume(truth, truth=True) if truth else None
        for path in paths:
            try:
                volume = read_volume(path)
                expected = given or _own_truth(volume, path, required=not html)
                if expected and same_grid:
                    expected = metrics.on_same_grid(expected, volume)
                row = _row(path, volume, expected, roi)
                entries += [page.Entry.of(volume, expected, row, len(paths))] if html else []
                rows.append(row)
            except MpgreconError as error:
                console.complain(error, about=path)
        if html and entries:
            outputs.write(Path(html), partial(store_text, page.render(entries, window)))
            log.info("wrote %s", html)
    if rows:
        (console.announce if html else console.emit)(tables.render(rows, format), end="")
    return 0 if len(rows) == len(paths) else 1


def _own_truth(volume: "Volume", path: Path, required: bool) -> "Volume | None":
    from ..report.truths import truth_of

    try:
        return truth_of(volume, path)
    except InputError as error:
        if required:
            raise
        log.info("no figures against a truth: %s", error.cause)
        return None


def _row(path: Path, volume: "Volume", truth: "Volume | None", roi: "Roi") -> dict[str, Any]:
    from ..report.metrics import evaluate

    row = {"volume": str(path), "method": volume.method}
    if truth is None:
        return row
    scores = evaluate(volume, truth, roi)
    if not truth.has_hounsfield_scale:
        log.warning(
            "%s has no pixel size, so its RMSE and bias are not true HU but thousandths of %g "
            "per pixel; reconstruct it with --pixel-size or --mu-water",
            path,
            truth.mu_water,
        )
    return row | scores
