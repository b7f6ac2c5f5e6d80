"""The views, rows, columns and binning that the user has chosen."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..geometry import Geometry

LEAST_COLUMNS = 4  # after binning


@dataclass(frozen=True, eq=False)
class Selection:
    """`views`, `rows` and `columns` index the file. A bin adds up `tall` x `wide` pixels."""

    views: np.ndarray
    rows: range
    columns: range
    tall: int
    wide: int

    @classmethod
    def of(
        cls,
        shape: tuple[int, int, int],
        views: slice | None,
        rows: slice | None,
        bin: int,
        columns: slice | None = None,
    ) -> "Selection":
        """The chosen part of a file's (views, rows, columns).

        Pixels that fill no whole bin are left out.
        """
        chosen_views = _chosen("views", shape[0], views)
        chosen_rows = _chosen("rows", shape[1], rows)
        chosen_columns = _chosen("columns", shape[2], columns)
        count, widest = len(chosen_columns), max(1, len(chosen_columns) // LEAST_COLUMNS)
        if bin > widest:
            raise InputError(
                f"--bin {bin} leaves too few of {count} columns", f"give at most {widest}"
            )
        tall = min(bin, len(chosen_rows))
        chosen_rows = chosen_rows[: len(chosen_rows) // tall * tall]
        return cls(
            np.array(chosen_views), chosen_rows, chosen_columns[: count // bin * bin], tall, bin
        )

    def binned(self, geometry: Geometry) -> Geometry:
        """The geometry of the chosen bins, given that of the whole detector."""
        return geometry.window(self.rows[:: self.tall], self.columns[:: self.wide])

    def in_file(self, column: float) -> float:
        """A place along the binned columns, counted in the file's own."""
        return self.columns.start + (column + 0.5) * self.wide - 0.5

    def sums(self, frames: np.ndarray) -> np.ndarray:
        """Add up each bin of (frames, rows, columns), which start at the first chosen column."""
        columns = len(self.columns)
        boxes = len(frames), -1, self.tall, columns // self.wide, self.wide
        return frames[..., :columns].reshape(boxes).sum(axis=(2, 4))


def _chosen(name: str, count: int, wanted: slice | None) -> range:
    chosen = range(count)[wanted or slice(None)]
    beyond = wanted is not None and max(abs(wanted.start or 0), abs(wanted.stop or 0)) > count
    if not chosen or beyond:
        raise InputError(
            f"--{name} selects none of the scan's {count} {name}, or goes past them",
            f"give START:END within 0:{count}",
        )
    return chosen
