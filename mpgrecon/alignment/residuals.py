"""What the residuals of an image say of each view's pose.

A view that is off by δ in some term leaves the residual r = δ s, where s is the slope of the
image's line integrals in that term. Least squares gives δ = Σ w r s / Σ w s².
"""

from typing import NamedTuple

import numpy as np

BLUR = 0.8  # pixels: voxels and pixels alias all finer detail
SURE = 5.0  # standard errors
VOXEL_ERROR = 0.05  # pixels, by which uniform voxels misplace a shadow
BRIGHTEST = 1e3  # times its mean, past which a reading counts no more
AGREE = 0.4  # the least correlation of the two halves' steps


class Steps(NamedTuple):
    """Each view's step δ and its weight Σ w s², from its left and its right half; (2, views).

    A true move shifts both halves alike. A wrong width or level of the shadow pulls them apart.
    """

    steps: np.ndarray
    weights: np.ndarray

    @property
    def weight(self) -> np.ndarray:
        """Each whole view's weight, (views,)."""
        return self.weights.sum(axis=0)

    @property
    def step(self) -> np.ndarray:
        """Each whole view's least-squares step, (views,). It is 0 where a view shows nothing."""
        return (self.steps * self.weights).sum(axis=0) / self.weight.clip(1e-30)

    @property
    def agreement(self) -> float:
        """The correlation of the halves' steps."""
        left, right = self._in_errors
        return float(left @ right / max(np.linalg.norm(left) * np.linalg.norm(right), 1e-30))

    @property
    def shared(self) -> float:
        """The RMS step that both halves show, or 0 if chance or the image's errors explain it."""
        left, right = self._in_errors
        chance = np.sqrt(np.sum((left - right) ** 4) / 12)
        if left @ right <= SURE * chance or self.agreement < AGREE:
            return 0.0
        return float(np.sqrt(left @ right / self.weights.min(axis=0).sum()))

    def within(self, most: float) -> "Steps":
        """The steps, clipped to ±`most`."""
        return self._replace(steps=self.steps.clip(-most, most))

    @property
    def _in_errors(self) -> np.ndarray:
        return self.steps * np.sqrt(self.weights.min(axis=0))


def shows_turn(turn: Steps, across: Steps) -> bool:
    """Whether the views' turns move the shadows by more than the voxels' own error does.

    That error changes with the angle too, and is all that a round object shows. `across` must be
    in the image's own pixels.
    """
    return bool(turn.shared**2 * turn.weight.sum() > VOXEL_ERROR**2 * across.weight.sum())


class Residuals:
    """The residuals of readings (views, rows, columns) with the given `mean`, in units of their
    noise.

    The residual (ȳ - z) / ȳ is the line integral that the image lacks. It is linear in z, so noise
    does not bias it. `counts` are NaN where there is no reading. As in the solver, none weighs
    more than `most_weight`. Shapes wider than `broad` pixels are left out, unless that is 0.
    """

    def __init__(
        self,
        counts: np.ndarray,
        mean: np.ndarray,
        variance: float,
        most_weight: float,
        broad: int = 0,
    ) -> None:
        mean, self.broad = mean.clip(1e-6), broad
        self.scale = np.minimum(mean / np.sqrt(mean + variance + 1), np.float32(most_weight**0.5))
        self.scale[np.isnan(counts)] = 0
        self.values = self._band(
            np.nan_to_num((mean - counts) / mean).clip(-BRIGHTEST) * self.scale
        )

    def weighed(self, slopes: np.ndarray) -> np.ndarray:
        """The line integrals' slopes in some term, as they show in `values`."""
        return self._band(slopes * self.scale)

    def steps(self, weighed: np.ndarray) -> Steps:
        """Each half view's least-squares step, for a term's `weighed` slopes.

        Each view is halved where both sides tell as much.
        """
        scores, weights = ((each * weighed).sum(1, dtype=float) for each in (self.values, weighed))
        before = np.cumsum(weights, axis=1) - weights / 2
        left = before < weights.sum(axis=1, keepdims=True) / 2
        scores, weights = (
            np.stack([(each * side).sum(axis=1) for side in (left, ~left)])
            for each in (scores, weights)
        )
        return Steps(scores / weights.clip(1e-30), weights)

    def explained(self, slopes: np.ndarray) -> float:
        """The share of the residuals' energy that one step along some slopes would remove."""
        weighed = self.weighed(slopes.astype(np.float32))
        products = (self.values * weighed, self.values**2, weighed**2)
        both, own, other = (float(each.sum(dtype=float)) for each in products)
        return both**2 / max(own * other, 1e-300)

    def contradicted(self, integrals: np.ndarray) -> float:
        """Their steps from row to row, over those of the image's line integrals and their own.

        Only what neighbouring views share counts, and not what all do, which is the pixels' error.
        """
        own = np.diff(self.values, axis=1)
        own -= own.mean(axis=0)
        image = self._band(np.diff(integrals, axis=1) * self.scale[:, 1:])
        shared, whole = (
            (each[1:] * each[:-1]).sum(axis=(1, 2), dtype=float) for each in (own, image)
        )
        if shared.sum() <= SURE * np.linalg.norm(shared):
            return 0.0
        return float(shared.sum() / (shared.sum() + abs(whole.sum())))

    def take(self, step: np.ndarray, weighed: np.ndarray) -> None:
        """Remove what a step (views,) explains, before the next term is asked."""
        self.values -= step[:, None, None].astype(np.float32) * weighed

    def _band(self, frames: np.ndarray) -> np.ndarray:
        from scipy.ndimage import gaussian_filter1d, uniform_filter1d

        frames = gaussian_filter1d(frames, BLUR, axis=2, mode="nearest", truncate=2.5)
        if self.broad:
            frames -= uniform_filter1d(frames, self.broad, axis=2, mode="nearest")
        return frames
