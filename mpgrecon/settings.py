"""What to reconstruct and how. Imports no NumPy, because the command line's help reads it."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from . import registry
from .errors import (
    MOST_PHOTONS,
    InputError,
    require_choice,
    require_positive,
    require_whole,
    require_within,
)

ANALYTIC_METHODS = ("fbp", "gridrec")
METHODS = (*ANALYTIC_METHODS, *registry.LIKELIHOODS)
PRIORS = tuple(registry.PRIORS)
FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
SOLVERS = ("fast", "paper")
STARTS = ("pilot", "fbp", "pwls")
# The kernels multiply and divide weights and penalties by each other in float32.
LEAST_WEIGHT, MOST_WEIGHT = 1e-18, 1e18


class Unstated:
    """Marks a default as not the user's choice, which `dataclasses.replace` then preserves."""


class _UnstatedName(Unstated, str):
    pass


class _UnstatedCount(Unstated, int):
    pass


@dataclass(frozen=True)
class Settings:
    """How to reconstruct. None leaves a value to the data, or else to its default.

    Lengths are in the scan's unit, which is mm unless it has no pixel size. Each field has its
    own docstring, and docs/settings.md gives advice. They fall into these groups:

    - The model: `method`, `cap`, `epsilon`, `object_radius` and FBP's `filter`.
    - The bound: `allow_negative` and `keep_bound`.
    - The prior: `prior`, `strength`, `lambda_`, `check_lambda`, `delta`, `directions` and
      `spatial_weighting`.
    - In its place or after it: `denoiser`, `voxel_means` and `refine`.
    - The solver: `solver`, `iterations`, `tol`, `init`, `subsets`, `cg_steps`, `mu1`, `mu2`, `mu3`.
    """

    method: str = "mpg"
    """Either "fbp", "gridrec", or a likelihood: "pwls", "sp", "mpg", "exact" or one of your own."""
    lambda_: float | None = None
    """The prior's weight λ, a length in mm. None takes it from the noise, times `strength`."""
    strength: float = 1.0
    """A factor on the automatic λ, with no unit. It is not used when `lambda_` is given."""
    prior: str = _UnstatedName("tv2")
    """Either "tv2", or a potential on differences: "l1", "huber", "qggmrf" or one of your own.
    Unless it is given, `lambda_`, `directions`, `spatial_weighting` and the paper's solver each
    mean "l1"."""
    directions: int = _UnstatedCount(3)
    """The neighbourhood of a potential: 3 for the axes alone, or 13 with the diagonals."""
    delta: float | None = None
    """The difference in 1/mm at which a smooth potential stops being quadratic. None takes a
    share of the object's attenuation."""
    spatial_weighting: bool = False
    """Whether a potential follows the weight of the data, for a more uniform resolution."""
    object_radius: float | None = None
    """Solve the whole field of view, and out to this radius in mm; 0 is just the field. None
    solves where the data show matter."""
    iterations: int = 200
    """The most iterations of each solve. One is about a forward and a back projection."""
    tol: float = 0.008
    """Stop when both relative residuals, which have no unit, are below this. 0 never stops."""
    solver: str = "fast"
    """Either "fast", or "paper" for the published algorithm with conjugate gradients."""
    init: Any = None
    """The first image: "pilot", "fbp", "pwls", or a `Volume` of shape (z, y, x) on any grid. None
    is "pilot" for the fast solver, and the chain FBP, PWLS for the paper's."""
    subsets: int | None = None
    """The ordered subsets of the views, for the fast solver. None gives up to 12."""
    mu1: float | None = None
    """ADMM's penalty on u = Ax, in photons. For the fast solver, that of a typical ray."""
    mu2: float | None = None
    """ADMM's penalty on v = Cx, in photons · mm²."""
    mu3: float | None = None
    """ADMM's penalty on w = x, in photons · mm². For the fast solver, that of a typical voxel."""
    cg_steps: int = 2
    """The conjugate-gradient steps in each iteration of the paper's solver."""
    filter: str = "ramp"
    """FBP's window: "ramp", "shepp-logan", "cosine", "hamming" or "hann"."""
    epsilon: float = 1.0
    """FBP and PWLS raise readings to this many photons before the logarithm."""
    allow_negative: bool = False
    """Whether to drop the bound x ≥ 0, for flats that were taken through a cell or a liquid."""
    refine: bool = False
    """Whether a small network refines the image of the prior tv2. It needs `mpgrecon[refine]`."""
    denoiser: Callable[[Any, float], Any] | None = None
    """Plug-and-play: f(volume, sigma) takes the prior's place. It is given a float32 volume
    (z, y, x) and the standard deviation of its noise, both in 1/mm, and returns the volume
    denoised. `strength` multiplies sigma."""
    cap: bool | None = None
    """Whether to cap the weight of the brightest rays, which would make sharp edges jagged. None
    caps it with the prior tv2 or a denoiser."""
    voxel_means: bool | None = None
    """Whether to filter the output slightly, to the object's mean in each voxel. None does so with
    the prior tv2 or a denoiser."""
    check_lambda: bool = True
    """Whether held-out views of one slice may move the automatic λ of the prior tv2."""
    keep_bound: bool = False
    """Whether to keep x ≥ 0 with the prior tv2, even if held-out views plainly contradict it."""
    noise_map: bool = False
    """Whether to estimate each voxel's standard deviation too, as the volume's `noise`."""

    def __post_init__(self) -> None:
        for field in fields(self):
            if getattr(self, field.name) is None:
                object.__setattr__(self, field.name, field.default)
        if isinstance(self.prior, Unstated):
            prior = _UnstatedName("l1") if self._asks_for_l1 else Settings.prior
            object.__setattr__(self, "prior", prior)
        require_choice("method", self.method, (*ANALYTIC_METHODS, *registry.LIKELIHOODS))
        require_choice("prior", self.prior, registry.PRIORS)
        require_choice("solver", self.solver, SOLVERS)
        require_choice("filter", self.filter, FILTERS)
        if self.init is not None and not hasattr(self.init, "units"):
            require_choice("init", self.init, STARTS)
        if self.directions not in (3, 13):
            raise InputError(f"directions is {self.directions}", "give 3 or 13")
        for name in ("subsets", "cg_steps"):
            require_positive(name, getattr(self, name))
            if getattr(self, name) is not None:
                object.__setattr__(self, name, require_whole(name, getattr(self, name)))
        for name in ("delta", "mu1", "mu2", "mu3"):
            require_within(name, getattr(self, name), LEAST_WEIGHT, MOST_WEIGHT)
        for name in ("lambda_", "strength"):
            require_within(name.rstrip("_"), getattr(self, name), 0, MOST_WEIGHT, or_zero=True)
        require_within("epsilon", self.epsilon, 1 / MOST_PHOTONS, MOST_PHOTONS)
        for name in ("object_radius", "iterations", "tol"):
            require_positive(name, getattr(self, name), or_zero=True)
        if self.solver == "paper" and self.subsets not in (None, 1):
            raise InputError("the paper's solver has no subsets", "drop one of the two settings")
        if self.noise_map and self.is_iterative and not self.iterations:
            raise InputError("a noise map needs a solve to repeat", "give some iterations")
        if self.denoiser is not None:
            self._check_denoiser()
        is_default = self.is_local and self.solver == "fast" and self.denoiser is None
        if self.refine and not (is_default and self.caps_rays and self.gives_voxel_means):
            raise InputError(
                "the refinement was trained on the default's images",
                "drop --refine, or else FBP, the paper's solver, --no-cap, --no-voxel-means and "
                "all that chooses another prior, such as --lambda",
            )

    def _check_denoiser(self) -> None:
        if not callable(self.denoiser):
            raise InputError(
                "the denoiser is no function", "give one of a volume and a noise level"
            )
        if not (self.is_local and self.solver == "fast"):
            raise InputError(
                "a denoiser takes the prior's place in the fast solver",
                "drop FBP, the paper's solver, prior, lambda_, directions and spatial_weighting",
            )

    @property
    def is_iterative(self) -> bool:
        """Whether the method is a likelihood, which ADMM solves."""
        return self.method not in ANALYTIC_METHODS

    @property
    def is_local(self) -> bool:
        """Whether there is a prior, and its λ follows each voxel."""
        return self.is_iterative and registry.PRIORS[self.prior].is_local

    @property
    def caps_rays(self) -> bool:
        """`cap`, or its default."""
        return self.is_iterative and bool(self.is_local if self.cap is None else self.cap)

    @property
    def gives_voxel_means(self) -> bool:
        """`voxel_means`, or its default."""
        wanted = self.is_local if self.voxel_means is None else self.voxel_means
        return self.is_iterative and bool(wanted)

    def surprise(self) -> str | None:
        """What to tell a user whose λ has changed the prior, since no two priors share a scale."""
        if self.is_iterative and self.lambda_ is not None and isinstance(self.prior, Unstated):
            return (
                "--lambda without --prior chooses the paper's prior l1, not the default tv2; add "
                "--prior tv2 to use the lambda that a default run reported, or else --prior l1"
            )
        return None

    @property
    def _asks_for_l1(self) -> bool:
        stated = self.lambda_ is not None or not isinstance(self.directions, Unstated)
        return stated or self.spatial_weighting or self.solver == "paper"

    @property
    def start(self) -> Any:
        """`init`, or the solver's own choice: the paper runs FBP, then PWLS, then the method."""
        if self.init is not None:
            return self.init
        if self.solver == "fast":
            return "pilot"
        return "fbp" if self.method == "pwls" else "pwls"

    @property
    def lead_in(self) -> int:
        """How many solves come before the first that gives a volume."""
        return int(self.start == "pwls")

    def unused(self) -> dict[str, str]:
        """The fields that have no effect, each with the option that makes it so."""
        method = f"--method {self.method}"
        if not self.is_iterative:
            # The last two are refused.
            used = ("method", "filter", "epsilon", "noise_map", "refine", "denoiser")
            return {field.name: method for field in fields(self) if field.name not in used}
        unused = {"subsets" if self.solver == "paper" else "cg_steps": f"--solver {self.solver}"}
        if self.start not in ("fbp", "pwls"):
            unused["filter"] = method
            if not registry.LIKELIHOODS[self.method].uses_epsilon:
                unused["epsilon"] = method
        if not registry.PRIORS[self.prior].delta_share:
            unused["delta"] = f"--prior {self.prior}"
        if self.is_local:
            unused |= dict.fromkeys(("directions", "spatial_weighting"), f"--prior {self.prior}")
        if self.lambda_ is not None:
            unused["strength"] = "--lambda"
        return unused


def require_one_strength(strengths: list[float]) -> None:
    """A noise map repeats its volume's steps, and a later strength starts from an earlier one."""
    if len(strengths) > 1:
        raise InputError("a noise map is made for one strength", "run each of them by itself")
