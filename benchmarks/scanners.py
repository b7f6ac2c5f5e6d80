"""Offsets, beam hardening and DICOM-CT-PD at a realistic size.

offsets: the projector pair's time with a flying spot or a shifting detector, over that without.
hardening: the cupping of water, and the X that `auto` finds in real anatomy. Resumable.
series FOLDER: the time to index a DICOM-CT-PD series, and to read a part of it.
"""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from bodies import DOSES, exposure, thin_cone
from common import backend_of, parser, print_table, remembered, seconds

import mpgrecon
from mpgrecon import Geometry, Grid, Projector, Scan, Spectrum, Volume
from mpgrecon.io.scans import ScanFile
from mpgrecon.simulation import expose, preset

FLYING = [[0, 0.2, 0], [5.45, -0.2, -0.66]]  # mm, as on a Siemens scanner
HARDENING = 0.022


def offsets() -> None:
    axial, helix = preset("lightspeed-axial"), preset("lightspeed-helical")
    fan = axial[0][::2].window(range(1), range(axial[0].columns))
    scans = {
        "axial cone": (axial[0][::12], axial[1]),
        "helix": (helix[0][:1968:12], helix[1]),
        "fan": (fan, fan.default_grid((1, 1, 1))),
        "parallel, 64 rows": (Geometry(np.arange(100) * 1.8, 64, 512), None),
    }
    rows = []
    for name, (geometry, grid) in scans.items():
        jitter = np.random.default_rng(0).uniform(-2, 2, (geometry.views, 2))
        changes = [{}, {"detector_shifts": jitter}]
        changes += [{"source_offsets": np.resize(FLYING, (geometry.views, 3))}] * geometry.is_cone
        grid, radius = grid or geometry.default_grid(), geometry.field_radius
        operators = [
            Projector(geometry.replaced(**change), grid, backend=backend, radius=radius)
            for change in changes
        ]
        times = np.min([[seconds(partial(pair, A)) for A in operators] for _ in range(9)], axis=0)
        ratios = [f"{time / times[0]:.2f}" for time in times[1:]]
        rows.append([name, *ratios, *[""] * (2 - len(ratios))])
    print_table(["Scan", "Shifting detector", "Flying spot"], rows)


def pair(operator: Projector) -> None:
    volume = backend.zeros(operator.column_shape)
    operator.add_backprojection(operator.project(volume), volume)
    backend.to_host(volume[0, 0])


def through_a_file(scan: Scan, **options: object) -> Scan:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scan.h5"
        mpgrecon.write_scan(replace(scan, spectrum=None), path)
        return mpgrecon.read_scan(path, **options)


def cupping(radii: tuple[float, float], dose: tuple[float, float]) -> list[float]:
    """In %, the middle against a ring at 90 to 95% of the radius: as it is, known and found."""
    geometry, grid = thin_cone()
    fine = Grid((1, 800, 800), (200, 0.5, 0.5))

    def reach(grid: Grid) -> np.ndarray:
        _, y, x = grid.coordinates()
        return np.hypot(y[:, None] / radii[0], x / radii[1])

    water = expose(geometry, grid, Volume(np.float32(0.02 * (reach(fine) < 1))[None], fine))
    scan = water.in_beam(Spectrum.of_hardening(HARDENING)).scan(*dose)
    found = []
    for hardening in (0, HARDENING, "auto"):
        volume = solve(through_a_file(scan, hardening=hardening))
        image, r = volume.data[3:-3].mean(axis=0), reach(volume.grid)
        found.append(100 * float(1 - image[r < 0.25].mean() / image[(r > 0.9) & (r < 0.95)].mean()))
    return found


def anatomy(name: str, dose: tuple[float, float]) -> list[float | str]:
    """The X found without and with hardening; then the RMSE as it is, known and found."""
    beams = None, Spectrum.of_hardening(HARDENING)
    scans = [exposure(name).in_beam(beam).scan(*dose) for beam in beams]
    fitted = [through_a_file(scan, hardening="auto") for scan in scans]
    found = [f"{scan.spectrum.hardening:.4f}" if scan.spectrum else "none" for scan in fitted]
    models = through_a_file(scans[1]), scans[1], fitted[1]
    return [*found, *(mpgrecon.evaluate(solve(m), scans[1].truth)["rmse_hu"] for m in models)]


def solve(scan: Scan) -> Volume:
    return mpgrecon.reconstruct(scan, device=arguments.device, threads=arguments.threads)


def hardening() -> None:
    rows = [
        [name, dose, *remembered("hardening", f"{name}_{dose[0]:g}", partial(cupping, radii, dose))]
        for name, radii in (("disc", (120, 120)), ("ellipse", (100, 150)))
        for dose in DOSES
    ]
    print_table(["Water", "I0, σ", "Cupping, %", "X known", "auto"], rows)
    rows = [
        [name, dose, *remembered("hardening", f"{name}_{dose[0]:g}", partial(anatomy, name, dose))]
        for name in ("torso", "abdomen", "heart", "pelvis", "neck")
        for dose in DOSES[1:]
    ]
    print_table(["Object", "I0, σ", "X, if none", "X found", "RMSE, HU", "X known", "auto"], rows)


def series() -> None:
    opened = []
    indexing = seconds(lambda: opened.append(ScanFile(arguments.folder)))
    frames = opened[0].raw.readings
    some = frames.select(slice(2000))
    reading = seconds(lambda: some.read(range(frames.shape[1])))
    print(
        f"{frames.shape[0]} files in {indexing:.1f} s; {some.shape[0] / reading:.0f} views a second"
    )


options = parser(__doc__)
options.add_argument("part", choices=["offsets", "hardening", "series"])
options.add_argument("folder", nargs="?")
arguments = options.parse_args()
backend = backend_of(arguments)
{"offsets": offsets, "hardening": hardening, "series": series}[arguments.part]()
