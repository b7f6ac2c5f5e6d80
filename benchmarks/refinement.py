"""What `--refine` gains on volumes that its network has not seen, and what it must not do.

First run `python -m training FOLDER --folds`, and give that folder as --networks. Each real volume
is then refined by the network that was trained without it. The phantoms are in no training set, and
get the shipped network. Resumable.
"""

from functools import cache, partial
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from bodies import (
    CHEST_HEIGHTS,
    DOSES,
    MEASURED,
    VOLUMES,
    body,
    both_images,
    exposure,
    full_and_low_dose,
    thin_cone,
)
from common import backend_of, parser, print_table, remembered, seconds
from scipy import ndimage

from mpgrecon import Geometry, Grid, Scan, Volume, evaluate, reconstruct, simulate
from mpgrecon.reconstruction import iterative
from mpgrecon.reconstruction.record import Refinement
from mpgrecon.refinement import network
from mpgrecon.simulation import expose, preset

BODIES = (*CHEST_HEIGHTS, *VOLUMES, "torso")
BEAMS = "parallel", "fan", "flat cone", "arc cone", "helix"
VOXELS, EXTREMES = (0.7, 2.0, 4.0), ((2e3, 20), (1e6, 10))  # mm; I0 and σ
PATIENTS = "heart", "pelvis", "neck"
FINE = {"helix": ("pelvis",)}  # at the finest voxels only the patients, and fewer where it is slow
FIELD, ROWS = 460.0, 6  # mm
REGION, EVEN = 11, 40  # voxels across a region; the most HU by which the truth spreads in it
SHIPPED = network.WEIGHTS


def use_network_without(name: str) -> None:
    fold = arguments.networks / f"without_{'chest' if name in CHEST_HEIGHTS else name}.onnx"
    network.WEIGHTS = fold if name in (*CHEST_HEIGHTS, *VOLUMES) else SHIPPED
    network.shipped.cache_clear()


def hounsfield(volume: Volume) -> np.ndarray:
    return 1000 * volume.data / volume.mu_water


def figures(scan: Scan) -> dict:
    """Of the default's image and of the refined one."""
    plain, refined = both_images(scan, backend)
    truth, same = hounsfield(scan.truth), refined.provenance["residuals"]
    record = refined.provenance.get("refinement", {})
    mean = partial(ndimage.uniform_filter, size=(3, REGION, REGION))
    even = (mean(truth**2) - mean(truth) ** 2 < EVEN**2) & (truth > 500)
    change = hounsfield(refined) - hounsfield(plain)
    scores = [evaluate(volume, scan.truth) for volume in (plain, refined)]
    return {key: [each[key] for each in scores] for key in ("rmse_hu", "ssim")} | {
        "body": float(change[ndimage.binary_dilation(truth > 100, iterations=3)].mean()),
        "regions": float(np.quantile(np.abs(mean(change)[even]), 0.95)) if even.any() else 0.0,
        "spread": [record.get(f"residuals_{when}", same)["spread"] for when in ("before", "after")],
        "unfamiliar": record.get("unfamiliar", ["too noisy to refine"]),
    }


def ratio(found: dict) -> float:
    return found["rmse_hu"][1] / found["rmse_hu"][0]


def unseen() -> None:
    def case(name: str, dose: tuple[float, float]) -> dict:
        use_network_without(name)
        return figures(exposure(name).scan(*dose, seed=1))

    for dose in DOSES:
        rows = []
        for name in arguments.bodies:
            found = remembered("refinement", f"{name}_{dose[0]:g}", partial(case, name, dose))
            pairs = ["{:.3f}, {:.3f}".format(*found[key]) for key in ("ssim", "spread")]
            moved = abs(found["body"]), found["regions"]
            rows.append([name, *found["rmse_hu"], f"{ratio(found):.3f}", *pairs, *moved])
        print(f"I0 = {dose[0]:g}, σ = {dose[1]}; means move by so many HU")
        header = "RMSE", "refined", "ratio", "SSIM", "spread", "body's mean", "95% of regions"
        print_table(["body", *header], rows)


def scanner(beam: str, voxel: float) -> tuple[Geometry, Grid]:
    """With cubic voxels, and for a cone the LightSpeed's distances."""
    side, slices = round(FIELD / voxel), 1 if beam == "fan" else ROWS
    grid = Grid((slices, side, side), (voxel,) * 3)
    if beam == "parallel":
        angles = np.arange(side) * 180 / side
        return Geometry(angles, ROWS, side, column_pitch=voxel, row_pitch=voxel), grid
    views, helical = round(1.4 * side), beam == "helix"
    turns = np.arange(views * (1 + helical)) / views
    rows, pitch = 4 if helical else slices, voxel * 949 / 541
    geometry = Geometry(
        360 * turns,
        rows,
        round(1.4 * side),
        beam="cone",
        detector="flat" if beam == "flat cone" else "arc",
        column_pitch=0.8 * pitch,
        row_pitch=pitch,
        source_to_axis=541,
        source_to_detector=949,
        source_z=helical * rows * voxel * (turns - turns.mean()),
    )
    return geometry, grid


def extremes() -> None:
    def case(name: str, beam: str, voxel: float) -> list[dict]:
        use_network_without(name)
        clean = cache(lambda: expose(*scanner(beam, voxel), body(name), backend))

        def at(dose: tuple[float, float]) -> dict:
            return figures(clean().scan(*dose, seed=1))

        label = f"{name}_{beam}_{voxel}"
        return [remembered("refinement", f"{label}_{d[0]:g}", partial(at, d)) for d in EXTREMES]

    rows, ratios, rises = [], {}, []
    for voxel, beam in product(VOXELS, arguments.beams):
        found = [
            case(name, beam, voxel)
            for name in arguments.bodies
            if name in (("heart", *VOLUMES) if voxel > 1 else FINE.get(beam, PATIENTS))
        ]
        if not found:
            continue
        ratios[voxel, beam] = np.array([list(map(ratio, each)) for each in found])
        rises += [dose["spread"][1] / dose["spread"][0] for each in found for dose in each]
        spans = zip(ratios[voxel, beam].min(0), ratios[voxel, beam].max(0), strict=True)
        rows.append([voxel, beam, *(f"{low:.2f} to {high:.2f}" for low, high in spans)])
    print_table(["voxel, mm", "beam", *(f"I0 = {I0:g}" for I0, _ in EXTREMES)], rows)
    every = np.concatenate(list(ratios.values()))
    print(f"the residuals' spread rises by a factor of at most {max(rises):.2f}")
    print(f"{(every > 1).sum()} of {every.size} are worse than their input\n")


def uniform() -> None:
    """An ellipse of water, 340 by 240 mm, without its outer 10 mm."""
    use_network_without("water")
    geometry, grid = thin_cone()
    fine = Grid((20, 1000, 1000), (2.5, 0.5, 0.5)).placed(0)

    def within(grid: Grid, margin: float) -> np.ndarray:
        _, y, x = grid.placed(0).coordinates()
        return np.hypot(y[:, None] / (120 - margin), x / (170 - margin)) < 1

    water = np.broadcast_to(np.float32(0.02) * within(fine, 0), fine.shape)
    clean = expose(geometry, grid, Volume(water, fine), backend)
    rows = []
    for dose in (EXTREMES[0], *DOSES, EXTREMES[1]):
        images = both_images(clean.scan(*dose, seed=1), backend)
        values = [hounsfield(each)[2:-2, within(grid, 10)] for each in images]
        shift = float(values[1].mean() - values[0].mean())
        peaks = [float(np.quantile(np.abs(each - each.mean()), 0.999)) for each in values]
        rows.append([f"{dose[0]:g}", *(float(each.std()) for each in values), *peaks, shift])
    print_table(["I0", "deviation", "refined", "99.9%", "refined", "mean moves"], rows)


def measured() -> None:
    """Real scans at a lower dose, against the FBP of their full dose, which has noise too."""
    for name in MEASURED:
        use_network_without(name)
        full, low = full_and_low_dose(name)
        reference = reconstruct(full, "fbp", device=arguments.device, threads=arguments.threads)
        plain, refined = (evaluate(each, reference) for each in both_images(low, backend))
        print(f"{name}: {refined['rmse_hu'] / plain['rmse_hu']:.3f} of its input's RMS difference")


def time() -> None:
    """The medians of three runs of each, in turn, with the torso.

    Two runs differ by the machine's load too, so the refinement is also timed within its own run.
    """
    use_network_without("torso")
    refine, stages = iterative.refine, []

    def timed(*given: Any) -> Refinement | None:
        start = perf_counter()
        record = refine(*given)
        stages.append(perf_counter() - start)
        return record

    iterative.refine = timed
    scanners = {f"axial, scale {scale}": preset("lightspeed-axial", scale) for scale in (2, 1)}
    parallel = Geometry(np.arange(512) * 180 / 512, 32, 512, column_pitch=0.9, row_pitch=0.9)
    for label, setup in (scanners | {"parallel": (parallel,)}).items():
        scan = simulate(*setup)
        run = partial(reconstruct, scan, device=arguments.device, threads=arguments.threads)
        times = [[seconds(partial(run, refine=k)) for k in (False, True)] for _ in range(3)]
        plain, refined = np.transpose(times)
        between = np.median(refined) / np.median(plain) - 1
        within = np.median(stages[-3:] / (refined - stages[-3:]))
        print(f"{label}: --refine adds {between:.0%} between runs, and {within:.0%} within its own")
        print(f"  seconds without {plain.round(1)}, with {refined.round(1)}")


STUDIES = {study.__name__: study for study in (unseen, extremes, uniform, measured, time)}
options = parser(__doc__)
options.add_argument("--networks", type=Path, default=Path("results/training"))
options.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
options.add_argument("--beams", nargs="+", choices=BEAMS, default=BEAMS)
options.add_argument("--bodies", nargs="+", choices=BODIES, default=BODIES)
arguments = options.parse_args()
backend = backend_of(arguments)
for study in arguments.studies:
    STUDIES[study]()
