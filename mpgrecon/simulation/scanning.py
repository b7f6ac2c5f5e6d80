"""From an object to noisy readings."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ..backend import Backend, CpuBackend
from ..errors import (
    InputError,
    require_choice,
    require_positive,
    require_type,
    require_whole,
    require_within,
)
from ..geometry import Geometry
from ..grid import Grid
from ..projector import Region, make_operator, to_columns
from ..projector.roll import upright
from ..rois import NamedRoi
from ..scan import Scan
from ..spectrum import Spectrum
from ..volume import MU_WATER, Volume
from . import phantoms
from .lesions import Phantom, WithLesions, add_lesions
from .shapes import paint

MAX_I0 = 1e12  # photons: far past any real beam, and within what the readers take
BLOCK_RAYS = 1 << 22
SUBPIXELS = 3  # along each side of a rolled pixel


@dataclass(frozen=True, eq=False)
class Exposure:
    """Noise-free line integrals (views, rows, columns), from which any dose can be drawn.

    They are seen through the `spectrum`, if there is one, and `background` is in photons.
    """

    integrals: np.ndarray
    geometry: Geometry
    truth: Volume
    spectrum: Spectrum | None = None
    background: float = 0.0

    def scaled(self, density: float) -> "Exposure":
        """The exposure of the same object, and of water, with `density` times the attenuation."""
        truth = self.truth
        truth = replace(truth, data=truth.data * density, mu_water=truth.mu_water * density)
        return replace(self, integrals=self.integrals * density, truth=truth)

    def in_beam(self, spectrum: Spectrum | None, background: float = 0.0) -> "Exposure":
        """The exposure with a spectrum and a background.

        Water takes the attenuation that it has in the beam.
        """
        require_type("the spectrum", spectrum, Spectrum | None, "give Spectrum.of_energies")
        require_within("the background", background, 0, MAX_I0, or_zero=True)
        exposure = replace(self, spectrum=spectrum, background=background)
        if spectrum and spectrum.mu_water and self.geometry.unit == "mm":
            return exposure.scaled(spectrum.mu_water / self.truth.mu_water)
        return exposure

    def transmission(self, integrals: np.ndarray) -> np.ndarray:
        """exp(-f(u)) of some of its line integrals, in double precision."""
        u = integrals.astype(np.float64)
        return np.exp(-(self.spectrum.hardened(u) if self.spectrum else u))

    def scan(self, I0: float, sigma: float, seed: int = 0) -> Scan:
        """z = Poisson(I0 exp(-f(u)) + r) + Normal(0, σ²)."""
        check_dose(I0, sigma, seed)
        random = np.random.default_rng(int(seed) if isinstance(seed, Real) else seed)
        counts = np.empty(self.integrals.shape, np.float32)
        for view, integrals in enumerate(self.integrals):
            photons = random.poisson(I0 * self.transmission(integrals) + self.background)
            counts[view] = photons + sigma * random.standard_normal(photons.shape, np.float32)
        truth = self.truth
        scan = Scan(counts, self.geometry, I0, sigma, truth.grid, truth, truth.mu_water)
        if self.spectrum or self.background:
            return replace(scan, spectrum=self.spectrum, background=self.background)
        return scan


def check_dose(I0: float, sigma: float, seed: int) -> None:
    """Refuse an I0 or a σ, both in photons, or a seed that the noise cannot be drawn with."""
    require_positive("I0", I0)
    require_positive("sigma", sigma, or_zero=True)
    if isinstance(seed, Real | str):  # NumPy's other seeds, such as None, are left to NumPy
        require_positive("seed", require_whole("seed", seed), or_zero=True)
    if max(I0, sigma) > MAX_I0:
        raise InputError(f"I0 is {I0:g} and sigma {sigma:g}", f"give at most {MAX_I0:g} photons")


def simulate(
    geometry: Geometry,
    grid: Grid | None = None,
    *,
    phantom: str | Volume = "torso",
    I0: float = 1e4,
    sigma: float = 60.0,
    seed: int = 0,
    spectrum: Spectrum | None = None,
    background: float = 0.0,
    lesions: Sequence[NamedRoi] = (),
) -> Scan:
    """A noisy scan of a known object: z = Poisson(I0 exp(-f(A x)) + r) + Normal(0, σ²).

    Args:
        geometry: The scanner. `mpgrecon.simulation.preset` gives one, with a grid.
        grid: The voxels of the truth. By default the field of view.
        phantom: "torso", "shepp-logan", "inserts", or a volume (z, y, x) in 1/mm. It is centred on
            the scan.
        I0: Photons per ray with no object.
        sigma: The electronic noise, in photons.
        seed: Of the noise. As in `numpy.random.default_rng`, None gives new noise each time.
        spectrum: The tube's, which gives f. Without one, f(u) = u.
        background: r, in photons.
        lesions: Spheres or rods, each of which adds its `hu` to the phantom.

    Returns:
        The scan, with `counts` in photons of shape (views, rows, columns), and its `truth`.

    Example:
        >>> from mpgrecon.simulation import preset
        >>> simulate(*preset("small-fan", scale=4), I0=1e5, sigma=10).counts.shape
        (123, 1, 111)
    """
    check_dose(I0, sigma, seed)
    exposure = expose(geometry, grid, WithLesions(phantom, lesions))
    return exposure.in_beam(spectrum, background).scan(I0, sigma, seed)


def expose(
    geometry: Geometry,
    grid: Grid | None = None,
    phantom: Phantom = "torso",
    backend: Backend | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Exposure:
    """Project the object from a grid twice as fine in x and y, as the paper does.

    The object fills all that the rays cross, however small `grid` is. It is centred on the
    middle of the scan.
    """
    return expose_parts(geometry, grid, phantom, lambda whole: [whole.data], backend, progress)[0]


def expose_parts(
    geometry: Geometry,
    grid: Grid | None,
    phantom: Phantom,
    parts: Callable[[Volume], Iterable[np.ndarray]],
    backend: Backend | None,
    progress: Callable[[int, int], None],
) -> list[Exposure]:
    """The exposure for each of the `parts` into which the object is split on its fine grid."""
    require_type("the geometry", geometry, Geometry, "give one, as in simulate(*preset(name))")
    require_type("the grid", grid, Grid | None, "give Grid(shape, voxel_size)")
    backend = backend or CpuBackend()
    grid = (grid or geometry.default_grid()).placed(geometry.middle_z)
    region = Region.around(grid, geometry)
    fine = _object_on(fine_grid(region.grid), phantom, geometry)
    return [
        _exposure(replace(fine, data=part), region, geometry, backend, progress)
        for part in parts(fine)
    ]


def _exposure(
    fine: Volume,
    region: Region,
    geometry: Geometry,
    backend: Backend,
    progress: Callable[[int, int], None],
) -> Exposure:
    fine.data[:, fine.grid.radii() > region.radius] = 0
    averaged = sum(fine.data[:, y::2, x::2] for y in (0, 1) for x in (0, 1)) / 4
    truth = Volume(region.crop(averaged), region.wanted, f"1/{geometry.unit}", fine.mu_water)

    is_rolled = geometry.roll and geometry.is_orbit
    panel = _fine_panel(geometry) if is_rolled else geometry
    projector = make_operator(panel, fine.grid, backend, radius=region.radius)
    columns = to_columns(fine.data, backend)
    del averaged
    integrals = np.empty(geometry.shape, np.float32)
    block = max(1, BLOCK_RAYS // (panel.rows * panel.columns))
    for first in range(0, geometry.views, block):
        views = slice(first, first + block)
        frames = backend.to_host(projector[views].project(columns))
        integrals[views] = _on_rolled_pixels(frames, panel, geometry) if is_rolled else frames
        progress(min(views.stop, geometry.views), geometry.views)
    return Exposure(integrals, geometry, truth)


def _fine_panel(geometry: Geometry) -> Geometry:
    """An upright detector of smaller pixels, which holds the rolled one."""
    panel = upright(geometry)
    return panel.replaced(
        rows=panel.rows * SUBPIXELS,
        columns=panel.columns * SUBPIXELS,
        row_pitch=panel.row_pitch / SUBPIXELS,
        column_pitch=panel.column_pitch / SUBPIXELS,
        center_row=(panel.center_row + 0.5) * SUBPIXELS - 0.5,
        center_column=(panel.center_column + 0.5) * SUBPIXELS - 0.5,
    )


def _on_rolled_pixels(frames: np.ndarray, panel: Geometry, geometry: Geometry) -> np.ndarray:
    """The mean over points within each pixel, so that the solver's interpolation is not reused."""
    from scipy.ndimage import map_coordinates

    up, across = (
        offsets((np.arange(side * SUBPIXELS) + 0.5) / SUBPIXELS - 0.5)
        for offsets, side in (
            (geometry.row_offsets, geometry.rows),
            (geometry.column_offsets, geometry.columns),
        )
    )
    points = (across + 1j * up[:, None]) * np.exp(1j * np.radians(geometry.roll))
    places = [
        points.imag / panel.row_pitch + panel.center_row,
        points.real / panel.column_pitch + panel.center_column,
    ]
    boxes = geometry.rows, SUBPIXELS, geometry.columns, SUBPIXELS
    return np.stack(
        [map_coordinates(frame, places, order=1).reshape(boxes).mean((1, 3)) for frame in frames]
    )


def fine_grid(grid: Grid) -> Grid:
    """The same box, with voxels of half the size in x and y."""
    (nz, ny, nx), (dz, dy, dx), (z, y, x) = grid.shape, grid.voxel_size, grid.start
    return Grid((nz, 2 * ny, 2 * nx), (dz, dy / 2, dx / 2), (z, y - dy / 4, x - dx / 4))


def _object_on(fine: Grid, phantom: Phantom, geometry: Geometry) -> Volume:
    if isinstance(phantom, WithLesions):
        volume = _object_on(fine, phantom.phantom, geometry)
        add_lesions(volume, phantom.lesions)
        return volume
    if isinstance(phantom, Volume):
        if phantom.units != f"1/{geometry.unit}":
            raise InputError(
                f"the phantom is in {phantom.units} and the scanner in {geometry.unit}",
                "give a volume that has its voxel size",
            )
        centred = Grid(phantom.grid.shape, phantom.grid.voxel_size).placed(geometry.middle_z)
        data = np.nan_to_num(np.asarray(phantom.data[:], np.float32)).clip(0)
        return Volume(data, centred, mu_water=phantom.mu_water).resampled(fine)
    require_choice("phantom", phantom, phantoms.PHANTOMS)
    shrink = phantoms.scale_in(geometry)
    origin = np.subtract(fine.start, (geometry.middle_z, 0, 0)) / shrink
    own = Grid(fine.shape, [size / shrink for size in fine.voxel_size], list(origin))
    data = paint(phantoms.PHANTOMS[phantom](), own)
    data *= MU_WATER / shrink
    return Volume(data, fine, mu_water=MU_WATER / shrink)
