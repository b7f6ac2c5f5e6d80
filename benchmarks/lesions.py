"""How well a model observer finds spheres of 10 mm and 100 HU in the abdomen. Resumable.

The spheres' places lie on a lattice in the soft tissue. Each draw of the noise has a sphere at
every other place, and the next draw at the others. Both priors get the same scans. The observer is
a channelised Hotelling observer that knows each place and its background. It is trained on the
other places than the one that it judges.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from bodies import DOSES, exposure
from common import parser, print_table, remembered
from scipy import ndimage, special

from mpgrecon import Projector, reconstruct

RADIUS, CONTRAST = 5.0, 0.1  # mm, and times water
SPACING, SOFT_TISSUE = 11, (0.85, 1.2)  # voxels, and times water
CHANNELS, CHANNEL_WIDTH = 4, 12.0  # Laguerre-Gauss functions of the distance; mm
PRIORS, RESAMPLINGS = ("l1", "tv2"), 500

clean = exposure("abdomen")
truth, grid = clean.truth, clean.truth.grid


@cache
def places() -> list[tuple[int, int]]:
    water = truth.data[grid.shape[0] // 2] / truth.mu_water
    soft = ndimage.minimum_filter((water > SOFT_TISSUE[0]) & (water < SOFT_TISSUE[1]), 7)
    return [(SPACING * y, SPACING * x) for y, x in np.argwhere(soft[::SPACING, ::SPACING])]


def distances(place: tuple[int, int]) -> np.ndarray:
    z, y, x = grid.coordinates()
    across = np.hypot(y[:, None] - y[place[0]], x - x[place[1]])
    return np.hypot(z[:, None, None] - z.mean(), across)


@cache
def with_spheres(parity: int):
    spheres = sum(
        (0.5 + (RADIUS - distances(place)) / grid.voxel_size[2]).clip(0, 1)
        for place in places()[parity::2]
    )
    added = Projector(clean.geometry, grid).forward(spheres * CONTRAST * truth.mu_water)
    return replace(clean, integrals=clean.integrals + added)


def responses(prior: str, draw: int) -> list[list[float]]:
    """Of each channel at each place."""
    scan = with_spheres(draw % 2).scan(*DOSES[0], seed=draw + 1)
    image = reconstruct(scan, prior=prior, device=arguments.device, threads=arguments.threads).data
    found = []
    for place in places():
        t = 2 * np.pi * (distances(place) / CHANNEL_WIDTH) ** 2
        window = np.exp(-t / 2) * image / truth.mu_water
        found.append([float((window * special.eval_laguerre(n, t)).sum()) for n in range(CHANNELS)])
    return found


def separations(channels: np.ndarray) -> np.ndarray:
    """Each place's mean signal and variance in the observer's statistic, from (draw, place, n)."""
    sign = (-1.0) ** np.arange(channels.shape[1])[:, None]
    signal = sign * (channels[0::2].mean(axis=0) - channels[1::2].mean(axis=0))
    noise = np.concatenate([channels[k::2] - channels[k::2].mean(axis=0) for k in (0, 1)])
    covariance = np.einsum("dpi,dpj->pij", noise, noise) / (len(noise) - 2)
    found = []
    for own in np.eye(len(signal), dtype=bool):
        template = np.linalg.solve(covariance[~own].mean(axis=0), signal[~own].mean(axis=0))
        found.append([signal[own][0] @ template, template @ covariance[own][0] @ template])
    return np.array(found)


def detectability(each: np.ndarray) -> float:
    return float(each[:, 0].mean() / np.sqrt(each[:, 1].mean()))


options = parser(__doc__)
options.add_argument("--draws", type=int, default=8, help="an even number, at least 4")
options.add_argument("--priors", nargs="+", choices=PRIORS, default=PRIORS)
arguments = options.parse_args()
results = [
    separations(
        np.array(
            [
                remembered("lesions", f"{prior}_{draw}", partial(responses, prior, draw))
                for draw in range(arguments.draws)
            ]
        )
    )
    for prior in arguments.priors
]
picks = np.random.default_rng(0).integers(len(places()), size=(RESAMPLINGS, len(places())))
rows = []
for prior, result in zip(arguments.priors, results, strict=True):
    ratios = [detectability(result[pick]) / detectability(results[0][pick]) for pick in picks]
    interval = "{:.2f} to {:.2f}".format(*np.percentile(ratios, (2.5, 97.5)))
    rows.append([prior, f"{detectability(result):.2f}", interval])
print(f"{len(places())} places and {arguments.draws} draws")
print_table(["prior", "d′", "over the first's, 95% interval from resampled places"], rows)
