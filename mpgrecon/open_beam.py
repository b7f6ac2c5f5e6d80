"""An I0 that changes from view to view, kept as its factors in place of a value for each ray."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Factors:
    """I0[v, r, c] = frame[r, c] · across[v, c] · along[v, r], in photons and float32.

    It is indexed like the (views, rows, columns) array that it stands for, by views or by views
    and rows, and then gives a plain array.
    """

    frame: np.ndarray
    across: np.ndarray
    along: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        """(views, rows, columns)."""
        return len(self), self.along.shape[1], self.across.shape[1]

    def __len__(self) -> int:
        return len(self.across)

    def __getitem__(self, index: Any) -> np.ndarray:
        views, rows = index if isinstance(index, tuple) else (index, slice(None))
        values = self.frame[rows] * self.across[views][..., None, :]
        values *= self.along[views][..., rows, None]
        return values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def of_views(self, views: slice | np.ndarray) -> "Factors":
        """Some views, still as factors."""
        return replace(self, across=self.across[views], along=self.along[views])

    def mean(self, dtype: Any = np.float64) -> float:
        """The mean I0 over all rays."""
        products = np.einsum("vr,vc->rc", self.along, self.across, dtype=dtype)
        return float(np.mean(products * self.frame)) / len(self)
