"""What to reconstruct and how. Imports no NumPy, because the command line's help reads it."""

from dataclasses import dataclass
from typing import Any

from .errors import InputError, require_choice, require_positive

METHODS = ("fbp", "gridrec", "pwls", "sp", "mpg", "exact")
ANALYTIC_METHODS = ("fbp", "gridrec")
PRIORS = ("l1", "huber", "qggmrf")
FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann")
SOLVERS = ("fast", "paper")
STARTS = ("pilot", "fbp", "pwls")


@dataclass(frozen=True)
class Settings:
    """None leaves a value to the data. docs/settings.md explains each one."""

    method: str = "mpg"
    lambda_: float | None = None
    strength: float = 1.0
    prior: str = "l1"
    directions: int = 3
    delta: float | None = None
    spatial_weighting: bool = False
    object_radius: float | None = None
    iterations: int = 200
    tol: float = 0.008
    solver: str = "fast"
    init: Any = None  # one of STARTS, or a Volume
    subsets: int | None = None
    mu1: float | None = None
    mu2: float | None = None
    mu3: float | None = None
    cg_steps: int = 2
    filter: str = "ramp"
    epsilon: float = 1.0

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("prior", self.prior, PRIORS)
        require_choice("solver", self.solver, SOLVERS)
        require_choice("filter", self.filter, FILTERS)
        if isinstance(self.init, str):
            require_choice("init", self.init, STARTS)
        if self.directions not in (3, 13):
            raise InputError(f"directions is {self.directions}; give 3 or 13")
        for name in ("delta", "subsets", "mu1", "mu2", "mu3", "cg_steps", "epsilon"):
            require_positive(name, getattr(self, name))
        for name in ("lambda_", "strength", "object_radius", "iterations", "tol"):
            require_positive(name.rstrip("_"), getattr(self, name), or_zero=True)
        if self.solver == "paper" and self.subsets not in (None, 1):
            raise InputError("the paper's solver has no subsets; drop one of the two settings")

    @property
    def is_iterative(self) -> bool:
        return self.method not in ANALYTIC_METHODS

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
