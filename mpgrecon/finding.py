"""What a check has to say about the value that it returns."""

from dataclasses import dataclass, field

SEVERITIES = ("note", "doubtful", "poor")
NEGATIVE_CONTRAST, BEGUN_BY_RELEASE = "negative contrast", "begun by 0.2.0"
INTERIOR, SCATTER, PHASE_CONTRAST = "interior scan", "scatter", "phase contrast"
SENSE, UNMODELLED, UNKNOWN = "sense of rotation", "not modelled", "unknown"


@dataclass(frozen=True)
class Diagnosis:
    """One way in which a scan departs from the model, as `fit.findings` lists it.

    `size` is in `unit`, and `message` says what was seen. `done` is the correction, if there was
    one, and `remedy` is what the user can do. A "note" leaves the verdict good.
    """

    cause: str
    size: float
    unit: str
    message: str
    done: str = ""
    remedy: str = ""
    severity: str = "note"

    def __str__(self) -> str:
        return "; ".join(filter(None, (self.message, self.done, self.remedy)))


@dataclass(frozen=True)
class Finding:
    """Where values came from, how many readings or pixels were affected, and any doubts.

    `origins` and `counts` are keyed by the names that `mpgrecon info` shows.
    """

    origins: dict[str, str] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    diagnoses: list[Diagnosis] = field(default_factory=list)

    def __add__(self, later: "Finding") -> "Finding":
        """Both findings. A later origin of the same value tells how it was corrected."""
        origins = dict(self.origins)
        for name, origin in later.origins.items():
            origins[name] = f"{origins[name]}, {origin}" if name in origins else origin
        warnings, diagnoses = self.warnings + later.warnings, self.diagnoses + later.diagnoses
        return Finding(origins, self.counts | later.counts, warnings, diagnoses)


def two_digits(value: float) -> str:
    """A size for a message, rounded to two digits and with no exponent: "170", not "1.7e+02"."""
    return f"{float(f'{value:.2g}'):g}"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 pixel" or "2 pixels"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def warnings_of(found: Finding) -> list[str]:
    """All that a user should hear before a long run. Negative contrast waits for its settings."""
    serious = [each for each in found.diagnoses if each.severity != "note"]
    return found.warnings + [str(each) for each in serious if each.cause != NEGATIVE_CONTRAST]


def unmodelled(size: float, unit: str, message: str, remedy: str = "") -> Finding:
    """Something that a scan's file states, and that the model has to do without."""
    return Finding(diagnoses=[Diagnosis(UNMODELLED, size, unit, message, "", remedy, "doubtful")])
