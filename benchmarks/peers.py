"""Whole jobs beside svmbir, on low-dose parallel and fan scans of the torso.

A peer gets line integrals with the readings clipped, and PWLS weights. A coordinate search picks
its clipping level and its sharpness by RMSE. It is then timed at that setting with its caches warm.
mpgrecon runs with its defaults, and its time is taken when its RMSE first reaches the peer's.
"""

import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from common import backend_of, parser, print_table, seconds

from mpgrecon import Scan, Settings, Volume, evaluate
from mpgrecon.reconstruction import Moment, Observer, Reconstruction
from mpgrecon.share import Share
from mpgrecon.simulation import expose, preset

I0, SIGMA = 1e4, 60.0
Peer = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


def svmbir_peer(scan: Scan) -> Peer:
    import svmbir

    g, (_, ny, nx), folder = scan.geometry, scan.grid.shape, tempfile.TemporaryDirectory()
    fan = {
        "geometry": "fan-curved",
        "dist_source_detector": g.source_to_detector,
        "magnification": g.magnification,
    }

    def solve(integrals: np.ndarray, weights: np.ndarray, sharpness: float) -> np.ndarray:
        return svmbir.recon(
            integrals,
            np.radians(g.angles),
            weights=weights,
            sharpness=sharpness,
            num_rows=ny,
            num_cols=nx,
            delta_channel=g.column_pitch,
            delta_pixel=scan.grid.voxel_size[2],
            center_offset=g.center_column - (g.columns - 1) / 2,
            num_threads=getattr(backend, "threads", None),
            svmbir_lib_path=folder.name,
            verbose=0,
            **(fan if g.is_cone else {}),
        )

    return solve


def rmse(image: np.ndarray, scan: Scan) -> float:
    """In whichever of the eight orientations of the plane fits best, since peers have their own."""
    turned = (np.rot90(flipped, k, (1, 2)) for flipped in (image, image[:, ::-1]) for k in range(4))
    return min(evaluate(Volume(data, scan.grid), scan.truth)["rmse_hu"] for data in turned)


def best_of_peer(peer: Peer, scan: Scan) -> tuple[float, float, str]:
    """The least RMSE, the seconds that it takes, and its setting."""

    def setting(place: tuple[int, int]) -> tuple[float, float]:
        return SIGMA / 2 * 2.0 ** place[0], float(place[1])

    def run(place: tuple[int, int]) -> np.ndarray:
        floor, sharpness = setting(place)
        clipped = np.maximum(scan.counts, floor)
        weights = clipped**2 / (clipped + SIGMA**2)
        return peer(
            np.log(I0 / clipped).astype(np.float32),
            (weights / weights.max()).astype(np.float32),
            sharpness,
        )

    score, place = cache(lambda place: rmse(run(place), scan)), (0, 0)
    while (
        better := min(
            [(place[0] + a, place[1] + b) for a, b in ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0))],
            key=score,
        )
    ) != place:
        place = better
    return (
        score(place),
        min(seconds(lambda: run(place)) for _ in range(2)),
        "clip at {:g}, sharpness {:g}".format(*setting(place)),
    )


class Race(Observer):
    """The seconds until the RMSE first reaches `goal`, without the time spent scoring."""

    def __init__(self, scan: Scan, goal: float) -> None:
        self.scan, self.goal, self.reached, self.start = scan, goal, np.inf, time.perf_counter()
        self.run = Reconstruction(
            Share.whole(replace(scan, truth=None)), None, Settings(), backend, self
        )
        self.final = evaluate(next(self.run.volumes()), scan.truth)["rmse_hu"]
        self.total = time.perf_counter() - self.start

    def iterated(self, method: str, moment: Moment) -> None:
        now = time.perf_counter()
        if (
            evaluate(Volume(self.run.image(moment.state), self.run.grid), self.scan.truth)[
                "rmse_hu"
            ]
            <= self.goal
        ):
            self.reached = min(self.reached, now - self.start)
        self.start += time.perf_counter() - now


CASES = {
    "parallel": (lambda: preset("small-parallel", arguments.scale), svmbir_peer),
    "fan": (lambda: preset("small-fan", arguments.scale), svmbir_peer),
}
options = parser(__doc__)
options.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
options.add_argument("--scale", type=float, default=1, help="of the small presets")
arguments = options.parse_args()
backend, rows = backend_of(arguments), []
for name in arguments.cases:
    scanner, make_peer = CASES[name]
    scan = expose(*scanner(), "torso", backend).scan(I0, SIGMA)
    error, taken, chosen = best_of_peer(make_peer(scan), scan)
    race = min((Race(scan, error) for _ in range(2)), key=lambda race: race.reached)
    rows.append(
        [
            name,
            f"{make_peer.__name__.removesuffix('_peer')}: {chosen}",
            error,
            taken,
            f"{race.reached:.2f}",
            taken / race.reached,
            race.final,
            race.total,
        ]
    )
print_table(
    [
        "scan",
        "peer's best setting",
        "its RMSE, HU",
        "its seconds",
        "our seconds to that RMSE",
        "ratio",
        "our final RMSE",
        "our seconds in all",
    ],
    rows,
)
