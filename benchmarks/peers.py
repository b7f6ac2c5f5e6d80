"""Whole jobs beside svmbir (parallel and fan) and mbirjax (cone), on low-dose scans of a chest.

A peer gets line integrals of clipped readings, and PWLS weights. A search picks its clipping level
on a coarse scan and its sharpness on the scan itself, both by RMSE, and is kept under results/.
The peer is then timed with its caches warm: at its own stopping rule, or a stricter one if that
gains 1% of RMSE, and at the loosest that costs under 1%.

Three runs of mpgrecon tell its gains apart. PWLS with the peers' kind of prior and the same search
differs from a peer in the solver. MPG with that prior adds the model of raw readings, and the
default adds its prior. Each is timed from the scan in memory to its own stopping rule.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from bodies import body
from common import RESULTS, Place, backend_of, descend, parser, print_table, remembered, seconds
from mbir_peers import mbirjax_peer, svmbir_peer

from mpgrecon import Geometry, Grid, Scan, Volume, evaluate, reconstruct
from mpgrecon.simulation import expose, preset

I0, SIGMA = 1e4, 60.0
COARSEST, LEAST_PATIENCE = 4, 1 / 256


def parallel(scale: float) -> tuple[Geometry, Grid]:
    """At scale 1, four slices of 512 x 512."""
    side, pitch = round(512 / scale), 500 / 512 * scale
    angles = np.arange(side) * 180 / side
    geometry = Geometry(angles, 4, side, column_pitch=pitch, row_pitch=pitch)
    return geometry, Grid((4, side, side), (pitch,) * 3)


def fan(scale: float) -> tuple[Geometry, Grid]:
    """The middle row of the LightSpeed."""
    geometry, grid = preset("lightspeed-axial", scale)
    return geometry.replaced(rows=1, center_row=0), Grid((1, *grid.shape[1:]), grid.voxel_size)


def cone(scale: float) -> tuple[Geometry, Grid]:
    """The LightSpeed at half its resolution, with 16 rows of a flat and centred detector."""
    geometry, _ = preset("lightspeed-axial", 2 * scale)
    square = {"row_pitch": geometry.column_pitch, "center_column": None, "center_row": None}
    geometry = replace(geometry, detector="flat", rows=round(16 / scale), **square)
    return geometry, replace(geometry, rows=geometry.rows + 4, center_row=None).default_grid()


CASES = {
    "parallel": (parallel, svmbir_peer),
    "fan": (fan, svmbir_peer),
    "cone": (cone, mbirjax_peer),
}


@cache
def scan_of(case: str, scale: float) -> Scan:
    return expose(*CASES[case][0](scale), body("heart"), backend).scan(I0, SIGMA)


def clipping(place: Place) -> float:
    return SIGMA * 2 ** (place[1] / 2)


class Contender:
    """A method on one scan. A place in its search is (steps of the prior, of the clipping)."""

    name: str
    clips = True

    def __init__(self, case: str, scale: float) -> None:
        self.case, self.scale, self.scan = case, scale, scan_of(case, scale)
        self.place: Place = (0, 0)

    def run(self, place: Place, patience: float) -> np.ndarray:
        raise NotImplementedError

    def search(self) -> None:
        is_coarsest = 2 * self.scale > COARSEST
        if not is_coarsest:
            coarser = type(self)(self.case, 2 * self.scale)
            coarser.search()
            self.place = coarser.place
        self.place = descend(self.score, self.place, axes=1 + is_coarsest)

    def score(self, place: Place, patience: float = 1.0) -> float:
        """In whichever orientation of the plane fits best, since peers have their own."""
        place = place[0], place[1] * self.clips

        def rmse() -> float:
            image, grid = self.run(place, patience), self.scan.grid
            turns = (np.rot90(a, k, (1, 2)) for a in (image, image[:, ::-1]) for k in range(4))
            return min(evaluate(Volume(data, grid), self.scan.truth)["rmse_hu"] for data in turns)

        label = "_".join(map(str, (self.case, self.scale, type(self).__name__, *place, patience)))
        return remembered("peers", label, rmse)

    @property
    def setting(self) -> str:
        return f"clip at {clipping(self.place):.0f}, " * self.clips + self.smoothing()

    def smoothing(self) -> str:
        return f"strength {1.5 ** self.place[0]:.2g}"


class Peer(Contender):
    def __init__(self, case: str, scale: float) -> None:
        super().__init__(case, scale)
        make = CASES[case][1]
        self.name = make.__name__.removesuffix("_peer")
        self.solve = make(self.scan, arguments.threads, RESULTS.resolve() / "peers/cache")

    def run(self, place: Place, patience: float) -> np.ndarray:
        clipped = np.maximum(self.scan.counts, clipping(place))
        weights = clipped**2 / (clipped + SIGMA**2)
        return self.solve(np.log(I0 / clipped), weights / weights.max(), place[0] / 2, patience)

    def smoothing(self) -> str:
        return f"sharpness {self.place[0] / 2:g}"

    def patiences(self) -> list[float]:
        """Its own rule, or a stricter one if that gains 1%; and the loosest that costs under 1%."""
        gains = self.score(self.place, 4.0) < 0.99 * self.score(self.place)
        usual = least = 4.0 if gains else 1.0
        limit = 1.01 * self.score(self.place, usual)
        while least > LEAST_PATIENCE and self.score(self.place, least / 4) <= limit:
            least /= 4
        return list(dict.fromkeys([usual, least]))


class Ours(Contender):
    settings: dict

    def run(self, place: Place, patience: float) -> np.ndarray:
        searched = {"epsilon": clipping(place), "strength": 1.5 ** place[0]}
        where = {"device": arguments.device, "threads": arguments.threads}
        blind = replace(self.scan, truth=None)
        return reconstruct(blind, **self.settings, **searched, **where).data


class Pwls(Ours):
    name, settings = "our PWLS, q-GGMRF", {"method": "pwls", "prior": "qggmrf"}


class Mpg(Ours):
    name, settings, clips = "our MPG, q-GGMRF", {"prior": "qggmrf"}, False


class Default(Ours):
    name, settings, clips = "our default", {}, False

    def search(self) -> None:
        """It gets none."""


def race(case: str) -> None:
    peer, *ours = everyone = [kind(case, arguments.scale) for kind in (Peer, Pwls, Mpg, Default)]
    for each in everyone:
        each.search()
    runs = [(peer, patience) for patience in peer.patiences()] + [(each, 1.0) for each in ours]
    errors = [each.score(each.place, patience) for each, patience in runs]
    if not arguments.repeats:
        return
    peer.run(peer.place, 1 / 9)  # enough iterations for mbirjax to compile every partition
    calls = [partial(each.run, each.place, patience) for each, patience in runs]
    times = np.min([list(map(seconds, calls)) for _ in range(arguments.repeats)], axis=0)
    fastest = times[: -len(ours)].min()
    print("{}: {} x {} x {} readings,".format(case, *peer.scan.geometry.shape), end=" ")
    print("{} x {} x {} voxels".format(*peer.scan.grid.shape))
    print_table(
        ["method", "setting", "patience", "RMSE, HU", "seconds", "times as fast as the peer"],
        [
            [each.name, each.setting, f"{patience:g}", error, float(time), float(fastest / time)]
            for (each, patience), error, time in zip(runs, errors, times, strict=True)
        ],
    )


options = parser(__doc__)
options.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
options.add_argument("--scale", type=float, default=1.0, help="2 and 4 are coarser and quicker")
options.add_argument("--repeats", type=int, default=1, help="0 only searches")
arguments = options.parse_args()
backend = backend_of(arguments)
for case in arguments.cases:
    race(case)
