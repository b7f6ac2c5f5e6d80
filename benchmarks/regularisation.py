"""The automatic λ against the best of a sweep. Resumable; several copies may run at once.

The constants of l1 were fitted on the torso and the chest. Those of tv2 were fitted on finer scans
of all four objects.
"""

from functools import cache, partial
from itertools import product

import numpy as np
from common import backend_of, best, parser, phantom, print_table, remembered, sweep

from mpgrecon import Grid
from mpgrecon.simulation import expose, preset

SCANNERS = {"small-parallel": 2, "small-fan": 1.5, "small-cone": 1.5, "small-helical": 2}  # scales
DOSES = [(2e3, 30), (1e4, 60), (1e5, 10), (1e6, 10)]
VOXELS = (0.85, 1.25)  # times the preset's


@cache
def exposure(name: str, scanner: str, voxel: float):
    geometry, grid = preset(scanner, SCANNERS[scanner])
    shape = [max(1, round(side / voxel)) for side in grid.shape]
    return expose(
        geometry, Grid(shape, np.multiply(grid.voxel_size, voxel)), phantom(name), backend
    )


def case(
    name: str, scanner: str, voxel: float, dose: tuple[float, float]
) -> list[dict[str, float]]:
    return sweep(
        exposure(name, scanner, voxel).scan(*dose, seed=1),
        backend,
        factor=1.6,
        prior=arguments.prior,
    )


options = parser(__doc__)
options.add_argument("--objects", nargs="+", default=["torso", "chest", "tooth", "shepp-logan"])
options.add_argument("--scanners", nargs="+", default=list(SCANNERS), choices=SCANNERS)
options.add_argument("--prior", default="tv2")
arguments = options.parse_args()
backend, rows = backend_of(arguments), []
for name, scanner in product(arguments.objects, arguments.scanners):
    excesses = {}
    for voxel, dose in product(VOXELS, DOSES):
        points = remembered(
            "regularisation",
            f"{arguments.prior}_{name}_{scanner}_{voxel}_{dose[0]:g}",
            partial(case, name, scanner, voxel, dose),
        )
        automatic = next(point for point in points if point["strength"] == 1)
        excesses.setdefault(dose, []).append(
            100 * (automatic["rmse_hu"] / best(points)["rmse_hu"] - 1)
        )
    rows.append([name, scanner, *(max(excesses[dose]) for dose in DOSES)])
print("Percent by which the automatic λ's RMSE exceeds the sweep's best, at the worse voxel size")
print_table(["object", "scanner", *(f"I0 {dose:g}, σ {sigma}" for dose, sigma in DOSES)], rows)
