"""mpgrecon evaluate."""

from pathlib import Path

import click

from ..errors import InputError, MpgreconError
from . import console, options
from .console import log
from .options import numbers, option


@click.command()
@click.argument(
    "volumes", nargs=-1, required=True, type=click.Path(readable=False), metavar="VOLUME..."
)
@option(
    "--truth",
    type=click.Path(),
    metavar="FILE",
    help="A volume or a simulated scan. Default: the scan in the provenance.",
)
@option("--format", type=click.Choice(options.TABLE_FORMATS), default="table", show_default=True)
@option(
    "--roi-radius",
    type=float,
    metavar="MM",
    help="Default: the circle inscribed in the grid. inf takes whole slices.",
)
@option("--roi-center", type=numbers("Y,X"), help="In mm. Default: the middle of the grid.")
@option("--roi-slices", type=options.SLICE, help="Default: the central 64%.")
@option(
    "--html",
    type=click.Path(),
    metavar="FILE",
    help="Also write a page with images, profiles and curves.",
)
@option(
    "--window",
    type=numbers("LOW,HIGH"),
    help="Of the page's images, in HU with water at 1000. Default: 800,1200.",
)
@option("--force", is_flag=True, help="Replace an existing page.")
@options.common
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
) -> int:
    """Print RMSE, SNR and bias against the truth. `-` reads paths from standard input."""
    from ..io.atomic import write_text
    from ..io.volumes import read_volume
    from ..jobs.outputs import require_free
    from ..jobs.truths import truth_of
    from ..report import metrics, page, tables

    with options.as_usage_error():
        roi = metrics.Roi(roi_radius, roi_center, roi_slices)
    if window and not -1e30 < window[0] < window[1] < 1e30:
        raise click.UsageError("--window needs LOW below HIGH")
    paths = console.input_paths(volumes)
    if html:
        require_free(Path(html), [*paths, Path(truth or paths[0])], force)
    given = read_volume(truth, truth=True) if truth else None

    rows, entries = [], []
    for path in paths:
        try:
            volume = read_volume(path)
            try:
                expected = given or truth_of(volume, path)
            except InputError as error:
                if not html:
                    raise
                log.info("no figures against a truth: %s", str(error).rsplit(";", 1)[0])
                expected = None
            row = {"volume": str(path), "method": str(volume.provenance.get("method", "unknown"))}
            scores = metrics.evaluate(volume, expected, roi) if expected else {}
            entries += [page.Entry.of(volume, expected, row | scores)] if html else []
            rows.append(row | scores)
        except MpgreconError as error:
            console.complain(error, about=path)
    if html and entries:
        write_text(Path(html), page.render(entries, window))
        log.info("wrote %s", html)
    if rows:
        console.emit(tables.render(rows, format), end="")
    return 0 if len(rows) == len(paths) else 1
