"""What a check has to say about the value that it returns."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Finding:
    """Where values came from, how many readings or pixels were affected, and any doubts.

    `origins` and `counts` are keyed by the names that `mpgrecon info` shows.
    """

    origins: dict[str, str] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __add__(self, later: "Finding") -> "Finding":
        """Both findings. A later origin of the same value tells how it was corrected."""
        origins = dict(self.origins)
        for name, origin in later.origins.items():
            origins[name] = f"{origins[name]}, {origin}" if name in origins else origin
        return Finding(origins, self.counts | later.counts, self.warnings + later.warnings)
