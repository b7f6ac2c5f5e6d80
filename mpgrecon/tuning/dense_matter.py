"""Bone and metal in the pilot's coarse scan, and how they harden the beam beyond the rest.

With v the line integral of what they add to the usual matter, a ray's logarithm reads too low by

    δ = θ_0 v (h - h̄) + Σ_i θ_i v² / (1 + v / v_i),    θ ≥ 0,

where h says how far the rest of the body, and any bowtie, have hardened that ray, and h̄ is its
mean. That draws bands between dense parts, so θ is what makes the other matter most even. The idea
is that of Kyriakou et al. (2010), "Empirical beam hardening correction (EBHC) for CT".
"""

from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend
from ..distributed import Communicator
from ..errors import MOST_HARDENING
from ..geometry import Geometry
from ..projector import Region, make_operator
from ..spectrum import Spectrum
from ..volume import Volume
from .logarithms import sharp_logarithms
from .merged_rays import MergedRays
from .pilot import pilot_region, radius_of_object

METAL = 4.0  # times the typical attenuation. Bone stays below it
BONE, METALLIC = (1.3, 1.8), (3.0, 4.5)  # times it: matter begins to count so, and does in full
SKIRT, OF_PEAK = 4, (0.15, 0.4)  # voxels from a peak of metal; the same ends, of its height
SOFT = 0.5, 1.5  # times it: the matter that should be even
KNEES = 2.0, 20.0  # the v_i, past which the beam has little left to lose
BLUR, MARGIN, TILE = 0.8, 2, 8  # voxels: against noise; from any edge; that share their errors
NOISY, SURE = 6.0, 2.0  # the errors by which metal stands out, and a fit lowers the gradient
ROUNDS = 4  # with metal, whose own streaks first distort it
GUESS = 0.25  # the error of a line integral that is projected from a flattened image


class DenseMatter(NamedTuple):
    """The attenuation that it adds to the usual, its θ, and the `image` without its bands.

    `body` is the object if it were all of the usual matter. For metal, `mask` has its voxels.
    `level` is the typical attenuation.
    """

    excess: Volume
    body: Volume
    strengths: np.ndarray
    usual_hardness: float
    image: Volume
    mask: np.ndarray
    level: float

    def shortfall(self, v: np.ndarray, w: np.ndarray, spectrum: Spectrum | None) -> np.ndarray:
        """δ, from the line integrals of `excess` and of `body`."""
        return np.tensordot(
            self.strengths, _shapes(v, _hardness(w, spectrum) - self.usual_hardness), 1
        )


class Coarse(NamedTuple):
    """Merged rays with their geometry and spectrum, and the voxels to which they are solved."""

    rays: MergedRays
    geometry: Geometry
    region: Region
    backend: Backend
    spectrum: Spectrum | None = None

    @classmethod
    def of(
        cls,
        rays: MergedRays,
        geometry: Geometry,
        backend: Backend,
        spectrum: Spectrum | None = None,
    ) -> "Coarse":
        """The coarse problem, with voxels of one merged pixel, out to the object's radius."""
        radius = radius_of_object(rays.at_edge(geometry), rays.thicknesses(), geometry)
        return cls(rays, geometry, pilot_region(geometry, radius), backend, spectrum)

    def fbp(self, integrals: np.ndarray) -> np.ndarray:
        """FBP from (views, rows, columns) to (z, y, x)."""
        rays = self.rays._replace(integrals=integrals.astype(np.float32, copy=False))
        return rays.image(self.geometry, self.region, self.backend, True, Communicator())

    def project(self, image: np.ndarray) -> np.ndarray:
        """The other way."""
        operator = make_operator(self.geometry, self.region.grid, self.backend)
        return self.backend.to_host(operator.forward(image))

    def exponents(self) -> np.ndarray:
        """ln(I0 / reading), smoothed."""
        return self.spectrum.hardened(self.rays.integrals) if self.spectrum else self.rays.integrals

    def seen(self) -> np.ndarray:
        """True at the voxels that all directions see."""
        grid = self.region.grid
        inside = np.zeros(grid.shape, bool)
        rim = self.geometry.field_radius - MARGIN * grid.voxel_size[2]
        inside[grid.slices_within(*self.geometry.z_range(0.0))] = grid.radii() < rim
        return inside


def typical_level(image: np.ndarray) -> float:
    """The value below which half of all the attenuation lies. Air and metal hardly move it."""
    values = np.sort(np.abs(image), axis=None)
    mass = np.cumsum(values, dtype=np.float64)
    return float(values[np.searchsorted(mass, mass[-1] / 2)])


def find_metal(image: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, float]:
    """True where an image (z, y, x) is metal beyond its noise, and its typical attenuation."""
    level = typical_level(image[seen]) if seen.any() else 0.0
    if not level:
        return np.zeros_like(seen), level
    noise = np.median(np.abs(np.diff(image, axis=2))[seen[..., 1:]])
    return seen & (image > METAL * level + NOISY * noise), level


def fit_dense_matter(coarse: Coarse, bone: bool, metal: bool) -> DenseMatter | None:
    """The fitted metal if there is some, and else bone.

    None if that is not wanted or does nothing.
    """
    image, seen = coarse.fbp(coarse.rays.integrals), coarse.seen()
    mask, level = find_metal(image, seen)
    if not level or not (metal if mask.any() else bone):
        return None
    if not mask.any():  # smoothing lowers the darkest rays, which would pass for a band
        rays = coarse.rays
        sharp = sharp_logarithms(rays.photons, rays.blank, rays.noise)[0]
        integrals = coarse.spectrum.linearised(sharp) if coarse.spectrum else sharp
        image = coarse.fbp(integrals)
    for _ in range(ROUNDS if mask.any() else 1):
        excess = (image - level) * metal_share(image, level) if mask.any() else _bone(image, level)
        excess, trust = excess * seen, np.ones(1, np.float32)
        body = np.float32(level) * (_blurred(image) > SOFT[0] * level)
        if mask.any():
            integrals, trust = _bridged(coarse, body + _bone(image, level), excess)
            image = coarse.fbp(integrals)
        image, strengths, usual, gain = _without_bands(
            coarse, image, excess, body, trust, integrals, np.inf if mask.any() else MOST_HARDENING
        )
    if not (mask.any() or strengths.any()):
        return None
    grid, mask = coarse.region.grid, mask.any() & seen & (image > METAL * level)
    image += gain * excess
    return DenseMatter(
        Volume(excess, grid), Volume(body, grid), strengths, usual, Volume(image, grid), mask, level
    )


def metal_share(image: np.ndarray, level: float, reach: int = SKIRT) -> np.ndarray:
    """How far each voxel (..., y, x) is metal, from 0 to 1.

    Its blurred skirt counts too, within `reach` voxels. A threshold alone would cut a thin ridge
    out of a wall that barely passes it.
    """
    from scipy.ndimage import maximum_filter

    near, peak = (maximum_filter(image, n * reach + 1, axes=(-2, -1)) for n in (2, 4))
    heights = (image - level) / (peak - level).clip(level)
    skirt = _ramp(near / level, METALLIC) * _ramp(heights, OF_PEAK)
    return np.maximum(_ramp(image / level, METALLIC), skirt)


def _ramp(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    return ((values - ends[0]) / (ends[1] - ends[0])).clip(0, 1)


def _bone(image: np.ndarray, level: float) -> np.ndarray:
    return (image - level) * _ramp(image / level, BONE)


def _blurred(image: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(image, (0, BLUR, BLUR))


def _bridged(coarse: Coarse, even: np.ndarray, metal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line integrals, and how far the readings are trusted for each, from 0 to 1.

    Where metal leaves almost no photons, an image whose soft matter is `even` tells more.
    """
    rays, guess = coarse.rays, coarse.project(even)
    mean = rays.blank * np.exp(-coarse.exponents())
    information = GUESS**2 * mean**2 / (mean + rays.noise + 1e-9)
    trust = np.where(coarse.project(metal) > 0, information / (information + 1), np.float32(1))
    return guess + trust * (rays.integrals - guess), trust


def _without_bands(
    coarse: Coarse,
    image: np.ndarray,
    excess: np.ndarray,
    body: np.ndarray,
    trust: np.ndarray,
    integrals: np.ndarray,
    most: float,
) -> tuple[np.ndarray, np.ndarray, float, Array]:
    """An image without the bands of some dense matter, and the θ and h̄ that do that.

    δ also raises the dense matter's own value, by the share of `excess` that is returned last. The
    image lacks that, since its blur would pass for a band. θ must be confirmed by the `integrals`
    that gave the image. Σ θ_i is the beam's curvature in v, and is at `most` what a beam can have:
    around one round piece any function of v leaves the rest even, and would raise a dome in it.
    """
    from scipy import ndimage

    v, spectrum = coarse.project(excess), coarse.spectrum
    slopes = spectrum.slope(coarse.exponents()) if spectrum else np.float32(1)
    hardness, norm = _hardness(coarse.project(body), spectrum), np.sum(v * v, dtype=float) or 1
    usual = float(np.sum(hardness * v * v, dtype=float) / norm)
    shapes = [each / slopes for each in _shapes(v, hardness - usual)]
    gains = np.array([np.sum(each * v, dtype=float) / norm for each in shapes], np.float32)
    shapes = [trust * (a - b * v) for a, b in zip(shapes, gains, strict=True)]
    bands, halo, smooth = [coarse.fbp(each) for each in shapes], coarse.fbp(v), _blurred(image)
    soft = coarse.seen() & (SOFT[0] * body < smooth) & (smooth < SOFT[1] * body)
    soft = ndimage.minimum_filter(soft, (1, *[2 * MARGIN + 1] * 2))
    strengths = _evenest(image, bands, halo, soft).astype(np.float32)
    if strengths.any():
        delta = (np.tensordot(strengths, each, 1) for each in (shapes, bands))
        pairs = (integrals, image), tuple(delta), (v, halo)
        strengths *= _is_confirmed(
            [(p - coarse.project(x)) * trust for p, x in pairs], trust * (v > 0)
        )
    if (curvature := strengths[1:].sum()) > most:
        strengths[1:] *= most / curvature
    return image + np.tensordot(strengths, bands, 1), strengths, usual, strengths @ gains


def _is_confirmed(left_over: list[np.ndarray], weights: np.ndarray) -> bool:
    """Whether δ makes the readings agree better with each other, as true hardening does.

    `left_over` is what their own FBP does not explain of the line integrals, of δ and of v. The
    last stands for the blur.
    """
    from scipy.ndimage import gaussian_filter1d

    measured, *terms = ((weights * gaussian_filter1d(r, 1.0, 2))[weights > 0] for r in left_over)
    return bool(np.linalg.lstsq(np.stack(terms, 1), -measured, rcond=None)[0][0] > 1 / 2)


def _hardness(w: np.ndarray, spectrum: Spectrum | None) -> np.ndarray:
    return 1 - spectrum.slope(w) if spectrum else w


def _shapes(v: np.ndarray, hardness: np.ndarray) -> list[np.ndarray]:
    return [v * hardness, *(v * v / (1 + np.abs(v) / np.float32(knee)) for knee in KNEES)]


def _evenest(
    image: np.ndarray, bands: list[np.ndarray], halo: np.ndarray, soft: np.ndarray
) -> np.ndarray:
    """The θ ≥ 0 for which image + Σ θ bands has the least gradient where it is `soft`.

    FBP blurs and streaks dense matter in any beam. So θ is 0 unless the tiles agree that it does
    better than any multiple of that `halo` alone.
    """
    if soft.sum() < TILE**2:
        return np.zeros(len(bands))
    own, nuisance, *levers = (
        np.array(np.gradient(_blurred(each), axis=(1, 2)))[:, soft]
        for each in (image, halo, *bands)
    )
    design = np.array([nuisance, -nuisance, *levers], float)
    before, (strengths, after) = _flattest(own, design[:2])[1], _flattest(own, design)
    scale = np.median(after) + 1e-30
    gains = np.log((before + scale) / (after + scale))
    # The slices of one object share its shapes, and so are not independent.
    _, y, x = np.nonzero(soft)
    tiles = np.bincount(y // TILE * soft.shape[2] + x // TILE, gains)
    return strengths[2:] * (tiles.sum() > SURE * np.linalg.norm(tiles))


def _flattest(own: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The c ≥ 0 that make the gradients own + Σ c design least, and their squares then.

    The object's own edges count little, by Cauchy's loss.
    """
    from scipy.optimize import nnls

    strengths, squares = np.zeros(len(design)), (own**2).sum(axis=0)
    for step in range(16):  # from least squares, so that a strong band does not pass for an edge
        weights = 1 / (squares + np.median(squares) * 2.0 ** max(8 - step, 0) + 1e-30)
        normal = np.einsum("aij,bij,j->ab", design, design, weights)
        if not normal.any():
            break
        root = np.linalg.cholesky(normal + 1e-6 * np.trace(normal) * np.eye(len(design)))
        rhs = -np.einsum("aij,ij,j->a", design, own, weights)
        strengths = nnls(root.T, np.linalg.solve(root, rhs))[0]
        squares = ((own + np.tensordot(strengths, design, 1)) ** 2).sum(axis=0)
    return strengths, squares
