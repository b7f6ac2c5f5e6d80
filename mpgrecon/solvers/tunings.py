"""The constants of the default x-step. They were fitted to the passes that scans need."""

import math
from typing import NamedTuple

from .admm import WINDOW, Pace

MANY_SUBSETS, SHORT_WINDOW = 8, 4  # with momentum, x then halves its way in so many iterations


class Tuning(NamedTuple):
    """The constants that suit a kind of prior. benchmarks/passes.py and convergence.py measure
    them."""

    difference_share: float  # of a typical voxel's curvature, that goes to μ2
    bound_share: float  # and to μ3
    least_curvature: float  # of the typical one, for voxels that few rays meet
    blur: str  # the suffix of L's kernels in kernels/voxels.h
    coarse: int  # and their COARSE
    # The step times the largest eigenvalue, of which a few power iterations fall short.
    step: float = 1.7
    power_iterations: int = 3
    # Through each voxel. So many show the curvature, which is smooth, as well as all would.
    curvature_views: float = 120
    # Momentum m lengthens the step by 1 / (1 - m) for errors that last, but not for a subset's
    # noise. Its lag would set x and b2 swinging unless their lead θ exceeded m / (1 - m).
    momentum: float = 0.47
    voxel_lead: float = 1.3
    # Where μ2 and μ3 are all the curvature, the step's limit is 4 (1 + m) / (1 + 2θ).
    longest: float = 1.5
    # A ray's multiplier moves only once in a pass, so it may move farther.
    relaxation: float = 1.4
    ray_lead: float = 0.65  # the weight of a subset's unrelaxed change, for each other subset
    bright_share: float = 0.3  # if fewer of the views have all the weight, the step is shorter
    # Whether a pass takes the even subsets before the odd ones. None then waits long for its
    # turn, during which its multipliers would push x too far.
    halves: bool = True
    # Noise scatters a ray's actual curvature by √w about its expected w, so a starved ray's is
    # often negative. ADMM is stable only if μ1 outweighs that: μ1 ≥ noise_floor √w.
    noise_floor: float = 2.5

    def pace(self, subsets: int) -> Pace:
        """The pace for so many subsets.

        With one subset, each round is a whole step for the rays, and leaves no room to relax.
        """
        relaxation = 1 + (self.relaxation - 1) * (1 - 1 / subsets)
        ray_lead = (self.voxel_lead + self.ray_lead * (subsets - 1)) / relaxation
        window = SHORT_WINDOW if self.momentum and subsets >= MANY_SUBSETS else WINDOW
        return Pace(ray_lead, self.voxel_lead, self.momentum, relaxation, window, self.halves)


UNIFORM = Tuning(0.55, 0.1, 0.05, "", 4)
# A local λ leaves a thick body's middle free to move. The slowest errors are then broad bands
# along its darkest rays, and the wide L gives them a longer step.
LOCAL = Tuning(1.6, 0.08, 0.15, "_wide", 12)
# A denoiser acts once in an iteration, not in each round, and then needs a looser tie to x.
DENOISED = LOCAL._replace(difference_share=0.4)
# Release 0.2.0's, so that a run which it began ends in the image that it would have made.
FIRST_RELEASE = UNIFORM._replace(
    difference_share=0.12,
    bound_share=0.2,
    step=1.35,
    power_iterations=6,
    curvature_views=math.inf,
    momentum=0.0,
    voxel_lead=1.0,
    longest=1.2,
    relaxation=1.0,
    ray_lead=1.0,
    bright_share=0.0,
    halves=False,
    noise_floor=0.0,
)
