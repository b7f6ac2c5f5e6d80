"""How much each voxel would vary over repeated scans, from one more reconstruction.

That gives a sample of the image's noise. The model and λ are held, and no bias shows.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..analytic import line_integrals
from ..backend import workers
from ..distributed import LocalScan
from ..model import excess_of
from ..paganin import retrieved
from ..scan import Scan
from .analytic import filtered_image
from .deviation import deviation, smooth_deviation
from .iterative import image_again
from .problem import Problem

# ε. With a whole noise's worth, the prior would let through far more than it does of the true
# noise. With much less, the solver's rounding would count.
ADDED = 0.25
NEIGHBOURS = 3  # views on each side, whose mean stands for a reading's own
CARRIER = 1e6  # times --epsilon: an open beam so bright that no noise on it is clipped


def noise_of_solve(
    problem: Problem, image: np.ndarray, strength: float, iterations: int
) -> np.ndarray:
    """The deviations of a solve's (z, y, x) image, from (x(z + ε n) - x(z)) / ε.

    n is drawn from the readings' own noise. The second solve takes the same steps from the same
    start, so what the first left unconverged cancels. Every rank takes part.
    """

    def noisier(scan: Scan, view: int, draw: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return scan.counts[view] + ADDED * draw(scan.counts[view])

    with problem.reading(problem.local.mapped(partial(_redrawn, noisier))):
        sample = image_again(problem, strength, iterations)
    sample -= image
    sample /= ADDED
    return deviation(image, sample)


def noise_of_fbp(problem: Problem) -> np.ndarray:
    """The deviations for FBP, from the FBP of (p(z̄ + n₁) - p(z̄ + n₂)) / √2.

    z̄ is the mean of a few views. The logarithm p is far from linear in starved rays, so a
    small change would overstate their noise. The rest of FBP is linear.
    """
    epsilon = problem.settings.epsilon

    def only_noise(scan: Scan, view: int, draw: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        readings, own = np.nan_to_num(scan.counts[view]), np.array([view])
        usable = np.isfinite(scan.counts[view])
        near = scan.counts[max(view - NEIGHBOURS, 0) : view + NEIGHBOURS + 1]
        # It stays within a deviation of the reading, or the darkest rays would be smoothed away.
        slack = np.sqrt(np.abs(readings) + scan.sigma**2)
        mean = np.fmin(np.fmax(near.mean(axis=0), readings - slack), readings + slack)
        background = scan.background_at(own)
        direct = mean - (0 if background is None else background[0])
        pair = np.stack([direct + draw(mean), direct + draw(mean)])
        logs = line_integrals(pair, scan.blank(own), epsilon)
        logs = scan.spectrum.linearised(logs) if scan.spectrum else logs
        return np.where(
            usable, CARRIER * epsilon * np.exp((logs[0] - logs[1]) / math.sqrt(2)), np.nan
        )

    def in_open_beam(local: LocalScan) -> Scan:
        return Scan(_redrawn(only_noise, local).counts, local.scan.geometry, CARRIER * epsilon)

    with problem.reading(problem.local.mapped(in_open_beam)):
        sample = filtered_image(problem)
    return smooth_deviation(sample)


def _redrawn(frame: Callable[..., np.ndarray], local: LocalScan) -> Scan:
    """The scan with `frame(scan, view, draw)` at each view, where `draw` gives the noise of a
    frame's means.

    Each view has a seed of its own, so that any number of ranks or threads gives one map.
    """
    from scipy.ndimage import convolve1d

    scan, excess = local.scan, excess_of(local.scan.model)
    counts, fringes = np.empty_like(scan.counts), scan.model.fringes if scan.model else None
    axes = [axis for axis, side in enumerate(counts.shape[1:]) if side > 1]
    taps = _blur((excess[-1] / excess[0]) ** (1 / max(len(axes), 1)))

    def draw(random: np.random.Generator, means: np.ndarray) -> np.ndarray:
        noise = random.standard_normal(means.shape, np.float32)
        for axis in axes if taps[0] else ():
            noise = convolve1d(noise, taps, axis, mode="wrap")
        noise *= np.sqrt(np.fmax(means + scan.sigma**2, 0) * float(excess[0]))
        return noise if fringes is None else retrieved(noise[None], fringes)[0]

    def fill(view: int) -> None:
        counts[view] = frame(scan, view, partial(draw, np.random.default_rng(local.views[view])))

    workers.for_each(fill, range(len(counts)))
    return replace(scan, counts=counts)


def _blur(gain: float) -> np.ndarray:
    """(a, 1, a), scaled to keep white noise's variance. That of its long sums rises by `gain`."""
    gain = min(max(gain, 1), 3)  # all that three taps can give
    side = (gain - 1) / (2 + math.sqrt(4 + (4 - 2 * gain) * (gain - 1)))
    return np.array([side, 1, side]) / math.sqrt(1 + 2 * side**2)
