"""The structural similarity of Wang, Bovik, Sheikh and Simoncelli (2004)."""

import numpy as np

WIDTH, TRUNCATE = 1.5, 3.5  # their Gaussian window of 11 x 11 voxels
LUMINANCE, CONTRAST = 0.01, 0.03  # their K1 and K2


def ssim_map(image: np.ndarray, reference: np.ndarray, data_range: float) -> np.ndarray:
    """SSIM around each voxel of two slices (y, x). `data_range` is in their unit, and positive."""
    from scipy.ndimage import gaussian_filter

    def local(values: np.ndarray) -> np.ndarray:
        return gaussian_filter(values, WIDTH, truncate=TRUNCATE)

    a, b = (np.asarray(values, np.float64) / data_range for values in (image, reference))
    mean_a, mean_b = local(a), local(b)
    product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    luminance = (2 * product + LUMINANCE**2) / (squares + LUMINANCE**2)
    covariance, variances = local(a * b) - product, local(a * a + b * b) - squares
    return luminance * (2 * covariance + CONTRAST**2) / (variances + CONTRAST**2)
