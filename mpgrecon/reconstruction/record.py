"""What a run says of itself: the typed form of a volume's provenance."""

from dataclasses import asdict, dataclass
from typing import Any

from ..audit.measure import Audit
from ..grid import Grid
from ..solvers import Record
from ..version import VERSION
from .residuals import Residuals


@dataclass(frozen=True)
class Convergence:
    """How a solve ended. `passes` counts forward-and-back projections of all views.

    A `stalled` solve has small residuals only because its steps are small.
    """

    converged: bool
    stalled: bool
    passes: float
    history: list[Record]


@dataclass(frozen=True)
class Trial:
    """What held-out views chose: a `factor` on the automatic λ, and whether to drop x ≥ 0."""

    factor: float = 1.0
    is_signed: bool = False


@dataclass(frozen=True)
class Refinement:
    """The network's checksum, the residuals' moments for its input and for its output, and the ways
    in which the scan is unlike those that it was trained on."""

    network: str
    residuals_before: dict[str, float]
    residuals_after: dict[str, float]
    unfamiliar: list[str]


@dataclass(frozen=True)
class Outcome:
    """The settings as a method resolved them, and how well its image fits the readings.

    There are `residuals` only where they mean something.
    """

    settings: dict[str, Any]
    residuals: Residuals | None
    audit: Audit
    convergence: Convergence | None = None
    refinement: Refinement | None = None


@dataclass(frozen=True)
class RunRecord:
    """One volume's outcome, with where it was computed, in how many seconds, and its verdict.

    `evidence` has the figures that the verdict rests on, and the pictures to show beside the image.
    """

    outcome: Outcome
    grid: Grid
    device: str
    ranks: int
    seconds: float
    fit: dict[str, Any]
    evidence: dict[str, Any]

    def provenance(self) -> dict[str, Any]:
        """The record as volume files and reports have it. Released keys never change."""
        outcome, grid, convergence = self.outcome, self.grid, self.outcome.convergence
        place = {"shape": grid.shape, "voxel_size": grid.voxel_size, "origin": grid.origin}
        record = {
            "version": VERSION,
            "method": outcome.settings["method"],
            "settings": outcome.settings | place,
            "device": self.device,
            "ranks": self.ranks,
            "seconds": round(self.seconds, 3),
        }
        if convergence:
            record |= {
                "converged": convergence.converged,
                "stalled": convergence.stalled,
                "iterations": len(convergence.history),
                "passes": round(convergence.passes, 2),
            }
        if outcome.residuals:
            record["residuals"] = outcome.residuals.moments
        if outcome.refinement:
            record["refinement"] = asdict(outcome.refinement)
        record |= {"fit": self.fit, "audit": self.evidence}
        if convergence:
            record["history"] = [step._asdict() for step in convergence.history]
        return record
