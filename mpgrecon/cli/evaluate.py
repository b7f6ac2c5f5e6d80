"""mpgrecon evaluate."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError, MpgreconError, require_positive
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
    (
        "Measure the noise, the resolution and the detectability of a disc.",
        "mpgrecon simulate --phantom inserts --preset small-fan --scale 1 -o rods.h5 "
        "| mpgrecon recon - | mpgrecon evaluate - --task",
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
@heading("Regions and tasks")
@option(
    "--rois",
    type=click.Path(),
    metavar="FILE",
    help="Print the mean, deviation, CNR and uniformity in the regions of this CSV file. Its "
    "columns are name, x, y and radius in mm. This needs no truth.",
)
@option(
    "--task",
    is_flag=True,
    help="Print the noise power spectrum's figures, each insert's TTF and d'. It needs --rois, or "
    "the phantom inserts. Volumes that differ only in their noise give intervals.",
)
@option(
    "--task-diameter",
    type=float,
    default=5.0,
    show_default=True,
    metavar="MM",
    help="Give d' for a disc of this diameter.",
)
@option(
    "--repeats",
    is_flag=True,
    help="Take all the volumes for repeated scans of one object, as another program's may be.",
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
    rois: str | None = None,
    task: bool = False,
    task_diameter: float = 5.0,
    repeats: bool = False,
) -> int:
    """Print RMSE, SNR, bias, SSIM and PSNR against the truth, or else the measures of regions or of
    a task. `-` reads paths from standard input."""
    from ..io.atomic import store_text
    from ..io.roi_file import read_rois
    from ..io.volumes import read_volume
    from ..jobs.outputs import Outputs
    from ..jobs.protection import Inputs
    from ..report import metrics, page, tables
    from ..report.regions import measure_regions
    from ..report.study import Study, section
    from ..report.truths import simulated_rois

    with types.as_usage_error():
        roi = metrics.Roi(roi_radius, roi_center, roi_slices)
        require_positive("the task's diameter", task_diameter)
    if window and not -WIDEST < window[0] < window[1] - 1 / WIDEST < WIDEST:
        raise click.UsageError("--window needs LOW below HIGH")
    unused = {} if task else dict.fromkeys(("task_diameter", "repeats"), "without --task")
    config.warn_of_unused(unused | ({} if html else {"window": "without --html"}))
    paths = console.input_paths(volumes)
    read = [*paths, *map(Path, filter(None, (truth, rois))), *config.config_files()]
    read += console.standard_input(volumes)
    named, is_scored = read_rois(rois) if rois else [], not (rois or task)
    rows, entries, regions, study, unit = [], [], [], Study(repeats), "mm"
    with Outputs(Inputs(read), force, "--html") as outputs:
        if html:
            outputs.reserve(Path(html))
        given = read_volume(truth, truth=True) if truth else None
        for path in paths:
            try:
                volume, expected = read_volume(path), None
                unit, about = volume.length_unit, {"volume": str(path), "method": volume.method}
                if html or is_scored:
                    expected = given or _own_truth(volume, path, required=not html)
                if expected and same_grid:
                    expected = metrics.on_same_grid(expected, volume)
                row = about | _scores(path, volume, expected, roi)
                if not (is_scored or expected):
                    _warn_of_scale(path, volume)
                if rois:
                    regions += [about | each for each in measure_regions(volume, named, roi_slices)]
                # A page shows only the first of each task's repeats.
                is_shown = not task or study.add(
                    str(path), volume, named or simulated_rois(volume, path), roi_slices
                )
                if html and is_shown:
                    entries.append(page.Entry.of(volume, expected, row, len(paths)))
                rows.append(row)
            except MpgreconError as error:
                console.complain(error, about=path)
        tasks = study.rows(task_diameter)
        if html and entries:
            more = f"<h2>Regions</h2>{tables.as_html(regions, tables.REGIONS)}" * bool(regions)
            more += section(tasks, task_diameter, unit) if tasks else ""
            outputs.write(Path(html), partial(store_text, page.render(entries, window, more)))
            log.info("wrote %s", html)
    shown, headings = (tasks, tables.TASK) if task else (regions, tables.REGIONS)
    if rows:
        text = tables.render(rows, format) if is_scored else tables.render(shown, format, headings)
        (console.announce if html else console.emit)(text, end="")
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


def _scores(path: Path, volume: "Volume", truth: "Volume | None", roi: "Roi") -> dict[str, Any]:
    from ..report.metrics import evaluate

    if truth is None:
        return {}
    scores = evaluate(volume, truth, roi)
    _warn_of_scale(path, truth)
    return scores


def _warn_of_scale(path: Path, volume: "Volume") -> None:
    if not volume.has_hounsfield_scale:
        log.warning(
            "%s has no pixel size, so its figures are not true HU but thousandths of %g "
            "per pixel; reconstruct it with --pixel-size or --mu-water",
            path,
            volume.mu_water,
        )
