"""Priors and likelihoods, each at its best λ. Resumable.

priors: the chest at the heart, at I0 = 1e4, σ = 60, on 12 rows of the LightSpeed at scale 2. The
last is plug-and-play with scikit-image's total variation.
likelihoods: the torso on a fan beam, from few counts with little electronic noise to the reverse,
with the prior l1.
"""

from functools import partial

import numpy as np
from bodies import exposure
from common import backend_of, best, parser, print_table, remembered, sweep
from skimage.restoration import denoise_tv_chambolle

from mpgrecon.simulation import expose, preset

PRIORS = [
    {"prior": "l1"},
    {"prior": "huber"},
    {"prior": "qggmrf"},
    {"prior": "l1", "directions": 13},
    {"prior": "huber", "directions": 13},
    {"prior": "huber", "spatial_weighting": True},
    {"prior": "tv2"},
]
DOSES = [(30, 0), (100, 0), (100, 0.5), (100, 2), (1e3, 0), (1e3, 5), (1e4, 60)]
METHODS = ("pwls", "sp", "mpg", "exact")


def chest():
    return exposure("heart").scan(1e4, 60)


def total_variation(volume: np.ndarray, sigma: float) -> np.ndarray:
    return denoise_tv_chambolle(volume, weight=sigma)


def priors() -> None:
    def words(key: str, value: object) -> str:
        if value is True:
            return key.replace("_", " ")
        return f"{value}{' directions' * (key == 'directions')}"

    cases = {", ".join(words(*item) for item in each.items()): each for each in PRIORS}
    rows = []
    for name, settings in (cases | {"plug-and-play": {"denoiser": total_variation}}).items():
        found = best(
            remembered(
                "priors", name, lambda settings=settings: sweep(chest(), backend, **settings)
            )
        )
        rows.append([name, f"{found['strength']:.2f}", found["rmse_hu"]])
        rows[-1].append(100 * (found["rmse_hu"] / rows[0][2] - 1))
    print_table(["prior", "best strength", "RMSE, HU", "against ℓ1, %"], rows)


def likelihoods() -> None:
    fan, rows = expose(*preset("small-fan", 2), "torso", backend), []
    for dose in DOSES:
        scan = fan.scan(*dose)
        found = [
            best(
                remembered(
                    "likelihoods",
                    f"{dose}_{method}",
                    partial(sweep, scan, backend, method=method, prior="l1"),
                )
            )
            for method in METHODS
        ]
        rows.append(
            [
                *(f"{value:g}" for value in dose),
                100 * scan.share_not_positive(),
                *(point["rmse_hu"] for point in found),
            ]
        )
    print("RMSE in HU")
    print_table(["I0", "σ", "not positive, %", *METHODS], rows)


options = parser(__doc__)
options.add_argument("--only", choices=["priors", "likelihoods"])
arguments = options.parse_args()
backend = backend_of(arguments)
for part in (priors, likelihoods):
    if arguments.only in (None, part.__name__):
        part()
