"""Whole jobs beside svmbir (parallel and fan) and mbirjax (cone), on low-dose scans of the torso.

A peer gets line integrals of clipped readings, and PWLS weights. A search picks its clipping level
and its sharpness by RMSE, and is kept under results/. The peer is then timed with its caches warm:
at its own stopping rule, or a stricter one if that gains 1% of RMSE, and at the loosest that costs
under 1%. mpgrecon runs with its defaults, and is timed until its RMSE first reaches the peer's.
"""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from common import RESULTS, Place, backend_of, descend, parser, print_table, remembered, seconds
from mbir_peers import mbirjax_peer, svmbir_peer
from tracking import Tracker

from mpgrecon import Geometry, Grid, Scan, Settings, Volume, evaluate
from mpgrecon.distributed.local_scan import LocalScan
from mpgrecon.reconstruction import Reconstruction
from mpgrecon.simulation import expose, preset

I0, SIGMA = 1e4, 60.0


def cone(scale: float) -> tuple[Geometry, Grid]:
    geometry, _ = preset("small-cone", 1.5 * scale)
    geometry = replace(
        geometry, detector="flat", center_column=None, row_pitch=geometry.column_pitch
    )
    return geometry, replace(geometry, rows=geometry.rows + 4, center_row=None).default_grid()


CASES = {
    "parallel": (partial(preset, "small-parallel"), svmbir_peer),
    "fan": (partial(preset, "small-fan"), svmbir_peer),
    "cone": (cone, mbirjax_peer),
}


def rmse(image: np.ndarray, scan: Scan) -> float:
    """In whichever of the eight orientations of the plane fits best, since peers have their own."""
    turned = (np.rot90(flipped, k, (1, 2)) for flipped in (image, image[:, ::-1]) for k in range(4))
    return min(evaluate(Volume(data, scan.grid), scan.truth)["rmse_hu"] for data in turned)


class Contender:
    """A peer on one scan, at the best setting of a search."""

    def __init__(self, case: str, scan: Scan) -> None:
        self.case, self.scan, make = case, scan, CASES[case][1]
        self.name = make.__name__.removesuffix("_peer")
        self.peer = make(scan, getattr(backend, "threads", None), RESULTS.resolve() / "peers/cache")
        self.place = descend(self.score, (0, 0), axes=2)
        gains = self.score(self.place, 4.0) < 0.99 * self.score(self.place)
        self.patience = self.least_patience = 4.0 if gains else 1.0
        self.rmse = self.score(self.place, self.patience)
        while self.least_patience > 1 / 256:
            if self.score(self.place, self.least_patience / 4) > 1.01 * self.rmse:
                break
            self.least_patience /= 4

    @staticmethod
    def setting(place: Place) -> tuple[float, float]:
        """The clipping level in photons, and the sharpness."""
        return SIGMA * 2.0 ** place[0], float(place[1])

    def run(self, place: Place, patience: float) -> np.ndarray:
        floor, sharpness = self.setting(place)
        clipped = np.maximum(self.scan.counts, floor)
        weights = clipped**2 / (clipped + SIGMA**2)
        return self.peer(np.log(I0 / clipped), weights / weights.max(), sharpness, patience)

    def score(self, place: Place, patience: float = 1.0) -> float:
        name = "{}_{:g}_{:g}_{:g}".format(self.case, *self.setting(place), patience)
        return remembered(
            f"peers_{arguments.scale:g}", name, lambda: rmse(self.run(place, patience), self.scan)
        )

    def seconds(self, patience: float) -> float:
        return seconds(lambda: self.run(self.place, patience))


class Race:
    """The seconds until the RMSE first reaches `goal`, without the time spent scoring."""

    def __init__(self, scan: Scan, goal: float) -> None:
        start = time.perf_counter()
        run = Reconstruction(LocalScan.whole(replace(scan, truth=None)), None, Settings(), backend)
        run.problem.observer = tracker = Tracker(
            run, scan.truth, 0, (0, time.perf_counter() - start)
        )
        volume = next(run.volumes())
        self.total = time.perf_counter() - tracker.start
        self.reached = next((taken for _, taken, error in tracker.curve if error <= goal), np.inf)
        self.final = evaluate(volume, scan.truth)["rmse_hu"]


def race(peer: Contender) -> dict[str, object]:
    """The best of --repeats, after a run of each that warms its caches."""
    peer.seconds(1 / 9)  # enough iterations for mbirjax to compile every partition
    Race(peer.scan, peer.rmse)
    times, ours = {peer.patience: [], peer.least_patience: []}, []
    for _ in range(arguments.repeats):
        for patience, found in times.items():
            found.append(peer.seconds(patience))
        ours.append(Race(peer.scan, peer.rmse))
    usual, hurried = times[peer.patience], times[peer.least_patience]
    reached = min(run.reached for run in ours)
    return {
        "scan": "{}, {} x {} x {}".format(peer.case, *peer.scan.geometry.shape),
        "peer": "{}, clip at {:g}, sharpness {:g}".format(peer.name, *peer.setting(peer.place)),
        "its RMSE, HU": peer.rmse,
        "its seconds": min(usual),
        "stopped early": min(hurried),
        "ours to that RMSE": f"{reached:.2f}",
        "ratio": min(usual) / reached,
        "ratio, stopped early": min(hurried) / reached,
        "our final RMSE": ours[0].final,
        "our seconds in all": min(run.total for run in ours),
    }


options = parser(__doc__)
options.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
# At scale 1 the peers take minutes, and the search needs a dozen runs.
options.add_argument("--scale", type=float, default=2, help="of the small presets")
options.add_argument("--repeats", type=int, default=2, help="0 only searches")
arguments = options.parse_args()
backend = backend_of(arguments)
peers = [
    Contender(case, expose(*CASES[case][0](arguments.scale), "torso", backend).scan(I0, SIGMA))
    for case in arguments.cases
]
if arguments.repeats:
    rows = [race(peer) for peer in peers]
    print_table(list(rows[0]), [list(row.values()) for row in rows])
