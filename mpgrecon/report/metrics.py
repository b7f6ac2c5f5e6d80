"""Errors against a truth, in the paper's modified HU (air 0, water 1000)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..backend import workers
from ..errors import InputError, require_positive, require_type
from ..grid import SAME_PLACE, Grid
from ..resampling import Resampled
from ..volume import Volume
from .ssim import ssim_map

CENTRAL_SHARE = 0.64  # the paper scores the central 64 of 100 slices


@dataclass(frozen=True)
class Roi:
    """A cylinder: by default the circle inscribed in the grid, in its central 64% of slices.

    `center` is (y, x) and `radius` is in the grid's unit; `slices` indexes z.
    """

    radius: float | None = None
    center: tuple[float, float] | None = None
    slices: slice | None = None

    def __post_init__(self) -> None:
        if self.radius != math.inf:
            require_positive("the ROI's radius", self.radius)
        if self.slices is not None and self.slices.step == 0:
            raise InputError("the step between the ROI's slices is 0", "give START:END")

    def on(self, grid: Grid) -> tuple[range, np.ndarray]:
        """The slices, and the mask (y, x) within each."""
        (nz, ny, nx), (_, dy, dx), (_, y, x) = grid.shape, grid.voxel_size, grid.coordinates()
        count = max(1, round(CENTRAL_SHARE * nz))
        slices = range(nz)[self.slices or slice((nz - count) // 2, (nz - count) // 2 + count)]
        center = self.center or (y.mean(), x.mean())
        radius = self.radius or min(ny * dy, nx * dx) / 2
        mask = np.hypot(y[:, None] - center[0], x - center[1]) <= radius
        if not slices or not mask.any():
            raise InputError(
                f"the ROI holds no voxel of the grid of {nz} slices from y, x = {y[0]:.4g}, "
                f"{x[0]:.4g} to {y[-1]:.4g}, {x[-1]:.4g}",
                "move or enlarge it",
            )
        return slices, mask


def on_same_grid(truth: Volume, volume: Volume) -> Volume:
    """The truth's values as they are, with the volume's coordinates and units."""
    if truth.grid.shape != volume.grid.shape:
        raise InputError(
            f"the truth has the shape {truth.grid.shape} and the volume {volume.grid.shape}",
            "--same-grid needs one shape, and without it the truth is resampled",
        )
    return replace(truth, grid=volume.grid, units=volume.units)


def truth_on(truth: Volume, volume: Volume, *, by_slice: bool = False) -> Volume:
    """The truth on a volume's grid. With `by_slice`, each slice is made when it is asked for."""
    remedy = ", or --same-grid if their voxels match" * (truth.grid.shape == volume.grid.shape)
    if truth.units != volume.units:
        raise InputError(
            f"the volume is in {volume.units} and the truth in {truth.units}",
            f"give the scan its pixel size, or use a truth in the same units{remedy}",
        )
    if truth.grid.matches(volume.grid):
        return truth
    for theirs, ours, size in zip(
        truth.grid.coordinates(), volume.grid.coordinates(), truth.grid.voxel_size, strict=True
    ):
        if ours[-1] < theirs[0] - size or ours[0] > theirs[-1] + size:
            raise InputError(
                f"the truth, with origin {truth.grid.start}, does not overlap the volume, with "
                f"origin {volume.grid.start}",
                f"give a truth in the scan's coordinates{remedy}",
            )
    if by_slice:
        return replace(truth, data=Resampled(truth.data, truth.grid, volume.grid), grid=volume.grid)
    return truth.resampled(volume.grid)


def evaluate(volume: Volume, truth: Volume, roi: Roi | None = None) -> dict[str, float]:
    """Score a volume x̂ against the truth x, which is resampled to its grid.

    Args:
        volume: Attenuation of shape (z, y, x).
        truth: The object or any reference image, in the same units and coordinates.
            Its `mu_water` is 1000 HU.
        roi: The voxels that count. Slices of it that lie beyond the truth are left out.

    Returns:
        `rmse_hu` = √mean((x̂ - x)²) and `bias_hu` = mean(x̂ - x), both in HU, and
        `snr_db` = 10 log10(Σ(x - mean x)² / Σ(x̂ - x)²). `ssim` is the mean structural similarity
        within slices, whose dynamic range is that of the truth in the ROI. `psnr_db` is 20 log10 of
        that range over the RMSE.
    """
    scored, mask, on_grid = _scored(volume, truth, roi)
    extremes = [np.percentile(on_grid.data[z][mask], (0, 100)) for z in scored]
    data_range = float(np.ptp(extremes)) or truth.mu_water
    similarities = [
        ssim_map(volume.data[z], on_grid.data[z], data_range)[mask].mean() for z in scored
    ]
    scores = errors(volume, truth, roi)
    rmse = scores["rmse_hu"] * truth.mu_water / 1000
    psnr = 20 * math.log10(data_range / rmse) if rmse else math.inf
    return scores | {"ssim": float(np.mean(similarities)), "psnr_db": psnr}


def _scored(volume: Volume, truth: Volume, roi: Roi | None) -> tuple[list[int], np.ndarray, Volume]:
    """The slices that count, the mask within each, and the truth on the volume's grid."""
    require_type("the volume", volume, Volume, "give a Volume, such as reconstruct returns")
    require_type("the truth", truth, Volume, "give a Volume; only a simulated scan has a truth")
    require_type("the ROI", roi, Roi | None, "give mpgrecon.report.metrics.Roi(radius)")
    slices, mask = (roi or Roi()).on(volume.grid)
    heights, known = volume.grid.coordinates()[0], truth.grid.coordinates()[0]
    reach = (
        max(truth.grid.voxel_size[0] - volume.grid.voxel_size[0], 0) / 2
        + SAME_PLACE * volume.grid.voxel_size[0]
    )
    scored = [z for z in slices if known[0] - reach <= heights[z] <= known[-1] + reach] or slices
    return list(scored), mask, truth_on(truth, volume, by_slice=True)


def errors(volume: Volume, truth: Volume, roi: Roi | None = None) -> dict[str, float]:
    """The figures of `evaluate` but SSIM and PSNR, which take far more time and memory."""
    scored, mask, truth = _scored(volume, truth, roi)

    def of_slice(images: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        expected = images[0][mask].astype(np.float64)
        error = images[1][mask] - expected
        return np.array([expected.sum(), (expected**2).sum(), error.sum(), (error**2).sum()])

    sums = sum(workers.in_order(of_slice, ((truth.data[z], volume.data[z]) for z in scored)))
    mean, mean_square, bias, mean_square_error = sums / (len(scored) * mask.sum())
    to_hu = 1000 / truth.mu_water
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = 10 * np.log10(max(mean_square - mean**2, 0) / mean_square_error)
    return {
        "rmse_hu": float(math.sqrt(mean_square_error) * to_hu),
        "snr_db": float(snr),
        "bias_hu": float(bias * to_hu),
    }
