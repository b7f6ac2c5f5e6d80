"""Our methods as an `algorithm` for `tomopy.recon`."""

from typing import Any

import numpy as np

from .errors import InputError
from .geometry import Geometry
from .grid import Grid
from .reconstruction import reconstruct
from .scan import Scan


def tomopy_algorithm(
    tomo: np.ndarray,
    center: np.ndarray,
    recon: np.ndarray,
    theta: np.ndarray,
    *,
    options: dict[str, Any] | None = None,
    **tomopy_arguments: Any,
) -> None:
    """Fill `recon` (slice, y reversed, x) with attenuation per pixel.

        tomopy.recon(counts, theta, center=c, algorithm=mpgrecon.tomopy_algorithm,
                     options={"I0": 1e4, "sigma": 60}, ncore=1)

    `tomo` (slice, view, column) holds photons, not their logarithm, and `theta` radians.
    `options` holds `I0` (a number, or one for each column), `sigma`, and any argument of
    `reconstruct`. With ncore=1 tomopy passes all slices at once, so the prior can join them.
    """
    settings = dict(options or {})
    if "I0" not in settings:
        raise InputError(
            "the options lack I0", 'pass raw counts with options={"I0": ..., "sigma": ...}'
        )
    blank, sigma = settings.pop("I0"), settings.pop("sigma", 0.0)
    centers = np.broadcast_to(center, len(tomo))
    # Neighbouring slices with the same centre make one scan.
    for slices in np.split(np.arange(len(tomo)), np.flatnonzero(np.diff(centers)) + 1):
        geometry = Geometry(
            np.degrees(np.asarray(theta, float)),
            len(slices),
            tomo.shape[2],
            center_column=centers[slices[0]],
            unit="pixel",
        )
        scan = Scan(tomo[slices].transpose(1, 0, 2), geometry, blank, sigma)
        grid = Grid((len(slices), *recon.shape[1:]), (1, 1, 1))
        recon[slices] = reconstruct(scan, grid=grid, **settings).data[:, ::-1]
