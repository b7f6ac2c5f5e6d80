"""Whole jobs beside an earlier release, which is built from the repository's history.

Each time is the best of --repeats, with the contenders taking turns. The full field is the chest
in padding that reaches the rim, so that no air can be left out.
"""

import numpy as np
from commands import COMMITS, Commands, released
from common import RESULTS, backend_of, parser, phantom, print_table

from mpgrecon import Grid, Volume, write_volume

FOLDER = RESULTS / "release"
PADDING, RIM = 0.002, 246  # 1/mm and mm


def subject(name: str) -> str:
    """The value of --phantom."""
    if name == "torso":
        return name
    if not (path := FOLDER / "field.h5").exists():
        chest = phantom("chest")
        grid = Grid((chest.grid.shape[0], 720, 720), (chest.grid.voxel_size[0], 0.695, 0.695))
        data = (
            Volume(chest.data, Grid(chest.grid.shape, chest.grid.voxel_size)).resampled(grid).data
        )
        write_volume(
            Volume(np.maximum(data, np.float32(PADDING) * (grid.radii() < RIM)), grid), path
        )
    return path.name


def compare(name: str, scale: float) -> list:
    line = f"--preset lightspeed-axial --scale {scale} --phantom {subject(name)}"
    scan = today.scan(f"{name}_{scale:g}.h5", line)
    jobs = (before, ""), (today, "--prior l1"), (today, "")
    runs = [
        [commands.recon(f"{scan} {options}") for commands, options in jobs]
        for _ in range(arguments.repeats)
    ]
    old, *new = (min(each, key=lambda run: run["wall"]) for each in zip(*runs, strict=True))
    row = [name, f"{scale:g}", old["wall"], old["iterations"]]
    for run in new:
        row += [f"{old['wall'] / run['wall']:.2f}", run["iterations"]]
        row += [f"{run['rmse_hu'] / old['rmse_hu']:.3f}"]
    return row


options = parser(__doc__)
options.add_argument("--objects", nargs="+", choices=["torso", "field"], default=["torso", "field"])
options.add_argument("--scales", nargs="+", type=float, default=[2])
options.add_argument("--release", choices=COMMITS, default="0.3.0", help="with its defaults")
options.add_argument("--repeats", type=int, default=3)
arguments = options.parse_args()
print(backend_of(arguments).description, "\n")
before, today = released(arguments.release, FOLDER, arguments), Commands(FOLDER, arguments)
columns = ["times as fast", "iterations", "RMSE over the release's"]
print_table(
    ["object", "scale", f"{arguments.release}: s", "iterations"]
    + [f"{prior}: {column}" for prior in ("l1", "default") for column in columns],
    [compare(name, scale) for scale in arguments.scales for name in arguments.objects],
)
