"""How well a model observer finds spheres of 10 mm and 100 HU in the abdomen. Resumable.

The spheres' places lie on a lattice in the soft tissue. Each draw of the noise has a sphere at
every other place, and the next draw at the others. Both priors get the same scans. The observer is
a channelised Hotelling observer that knows each place and its background. It is trained on the
other places than the one that it judges.

A sphere under the skin is several times as easy to find as one in the middle, so d′ is worked out
for each place and then averaged. "Pooled" divides the mean signal of all places by their RMS noise.
That also rewards a prior for flattening the hard places, signal and noise alike.
"""

from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path

import numpy as np
from bodies import DOSES, both_images, exposure
from common import backend_of, parser, print_table, remembered
from scipy import ndimage, special

from mpgrecon import Projector, Scan, Volume, reconstruct
from mpgrecon.refinement import network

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


@lru_cache(1)
def default_images(draw: int) -> dict[str, Volume]:
    return dict(
        zip(("tv2", "refined"), both_images(drawn(draw), backend_of(arguments)), strict=True)
    )


def drawn(draw: int) -> Scan:
    return with_spheres(draw % 2).scan(*DOSES[0], seed=draw + 1)


def responses(prior: str, draw: int) -> list[list[float]]:
    """Of each channel at each place."""
    if prior != "l1" and "refined" in arguments.priors:
        image = default_images(draw)[prior].data
    else:
        device = {"device": arguments.device, "threads": arguments.threads}
        image = reconstruct(drawn(draw), prior=prior, **device).data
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


def each_place(found: np.ndarray) -> float:
    return float(np.mean(found[:, 0] / np.sqrt(found[:, 1])))


def pooled(found: np.ndarray) -> float:
    return float(found[:, 0].mean() / np.sqrt(found[:, 1].mean()))


def by_depth() -> list[np.ndarray]:
    """The places in thirds, from the skin inwards."""
    body = ndimage.binary_fill_holes(truth.data[grid.shape[0] // 2] > truth.mu_water / 2)
    depths = ndimage.distance_transform_edt(body)[tuple(np.transpose(places()))]
    return np.array_split(np.argsort(depths), 3)


options = parser(__doc__)
options.add_argument("--draws", type=int, default=24, help="an even number, at least 4")
options.add_argument("--priors", nargs="+", choices=(*PRIORS, "refined"), default=PRIORS)
options.add_argument("--network", type=Path, help="for 'refined': one that has not seen the chest")
arguments = options.parse_args()
network.WEIGHTS = arguments.network or network.WEIGHTS
draws = [
    [
        remembered("lesions", f"{prior}_{draw}", partial(responses, prior, draw))
        for prior in arguments.priors
    ]
    for draw in range(arguments.draws)
]
results = [separations(channels) for channels in np.swapaxes(draws, 0, 1)]
everywhere, rows = np.arange(len(places())), []
for label, figure, chosen in (
    ("all", each_place, everywhere),
    *zip(("outer third", "middle third", "inner third"), [each_place] * 3, by_depth(), strict=True),
    ("all, pooled", pooled, everywhere),
):
    picks = np.random.default_rng(0).choice(chosen, (RESAMPLINGS, len(chosen)))
    ratios = [figure(results[-1][pick]) / figure(results[0][pick]) for pick in picks]
    interval = "{:.2f} to {:.2f}".format(*np.percentile(ratios, (2.5, 97.5)))
    rows.append([label, *(f"{figure(result[chosen]):.2f}" for result in results), interval])
print(f"d′ at {len(places())} places in {arguments.draws} draws")
print_table(["places", *arguments.priors, "last over first, 95% interval"], rows)
