"""Offsets and DICOM-CT-PD at a realistic size.

offsets: the projector pair's time with a flying spot or a shifting detector, over that without.
series FOLDER: the time to index a DICOM-CT-PD series, and to read a part of it.
"""

from functools import partial

import numpy as np
from common import backend_of, parser, print_table, seconds

from mpgrecon import Geometry, Projector
from mpgrecon.io.scans import ScanFile
from mpgrecon.simulation import preset

FLYING = [[0, 0.2, 0], [5.45, -0.2, -0.66]]  # mm, as on a Siemens scanner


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
options.add_argument("part", choices=["offsets", "series"])
options.add_argument("folder", nargs="?")
arguments = options.parse_args()
backend = backend_of(arguments)
{"offsets": offsets, "series": series}[arguments.part]()
