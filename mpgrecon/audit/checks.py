"""The named checks, each with its limit, and what a figure past it says of the image.

A limit is as low as the best measured scans allow. benchmarks/verdicts.py tries them all.
"""

import math
from dataclasses import dataclass
from typing import Any

PASSED, FAILED, NOT_RUN, NOT_APPLICABLE = "passed", "failed", "could not run", "does not apply"


@dataclass(frozen=True)
class Check:
    """`limit` is in `unit`, and `message` has a place for the value.

    Past its limit a check raises a doubt, and past `poor` no right image has been seen. Some have
    no such size.
    """

    limit: float
    unit: str
    message: str
    poor: float = math.inf

    def entry(self, figure: float | str, limit: float | None = None) -> dict[str, Any]:
        """Its part of `fit.checks`. A figure in words is why the check could not run."""
        if isinstance(figure, str):
            return self.skipped(NOT_RUN, figure)
        value, limit = figure * (100 if self.unit == "%" else 1), limit or self.limit
        status = PASSED if abs(value) <= limit else FAILED
        return {"status": status, "value": float(value), "limit": float(limit), "unit": self.unit}

    def skipped(self, status: str, reason: str) -> dict[str, Any]:
        """The entry of a check that has no figure."""
        return {"status": status, "reason": reason, "limit": self.limit, "unit": self.unit}

    def words(self, entry: dict[str, Any]) -> str:
        """What a failed entry says of the image."""
        size = abs(entry["value"])
        return self.message.format(f"{size:.2g}" if size < 10 else f"{size:.0f}")

    def severity(self, entry: dict[str, Any]) -> str:
        """Either "doubtful" or "poor", for an entry that has failed."""
        return "poor" if abs(entry["value"]) > self.poor else "doubtful"


# These compare the image with the readings. One cause fails several, so they share a finding.
OF_RESIDUALS = {
    "unexplained": Check(1.5, "%", "the readings hold {}% that the image lacks or invents", 5.0),
    "consistency": Check(10.0, "%", "the views contradict {}% of the image's detail", 25.0),
    "alignment": Check(0.12, "pixels", "the views lie {} pixels off the image", 1.0),
    "darkest rays": Check(0.35, "%", "the image misses the darkest rays by {}%", 1.5),
    "metal": Check(1.2, "%", "the rays through dense matter are {}% in doubt", 6.0),
    "misfit": Check(0.8, "%", "the image misses the line integrals by {}% beyond their noise"),
}
OF_IMAGE = {
    "rings": Check(1.3, "%", "the image has rings of {}% about the axis"),
    "cupping": Check(1.5, "%", "an even object's middle is at least {}% off its rim"),
    "coverage": Check(3.0, "%", "the scan never saw the object from {}% of the directions", 10.0),
    "missing cone": Check(3.0, "%", "the path leaves {}% of the frequencies unmeasured"),
}
OF_SCAN = {
    "corrections": Check(10.0, "%", "I0 was moved by {}% of the object's line integrals"),
    "saturation": Check(1.0, "%", "{}% of the readings are saturated, and get no weight"),
    "clipping": Check(1.0, "%", "{}% of the readings are clipped at the lowest value"),
    "noise": Check(
        2.0, "times", "the air is {} times as noisy as the model says, so λ is too small"
    ),
    "grain": Check(2.0, "times", "the air keeps a steady pattern of {} times its noise"),
}
# Each counts findings that were made elsewhere, and that have their own words.
OF_FINDINGS = {
    name: Check(0.0, "findings", "") for name in ("calibration", "header", "convergence")
}
CHECKS = OF_RESIDUALS | OF_IMAGE | OF_SCAN | OF_FINDINGS
