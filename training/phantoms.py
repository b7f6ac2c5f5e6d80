"""Random objects, so that the network learns edges and textures and not one anatomy.

Lengths are in voxels of the reconstruction, and densities are relative to water. No real volume
enters here, so these objects may train a network that is tested on any of them.
"""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from mpgrecon import Grid
from mpgrecon.simulation.shapes import Ellipsoid, Rod, paint


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


class Canvas:
    """A volume (z, y, x) of densities on a grid about the origin, and ways to paint on it."""

    def __init__(self, grid: Grid, random: Generator, data: np.ndarray | None = None) -> None:
        self.grid, self.random = grid.placed(0.0), random
        self.data = np.zeros(grid.shape, np.float32) if data is None else data
        self.z, self.y, self.x = (axis.astype(np.float32) for axis in self.grid.coordinates())
        self.radius = float(self.x[-1])

    def field(self, scale: float, stretch: float = 1.0) -> np.ndarray:
        """Smooth noise of unit variance, which changes by about 1 over `scale`."""
        bases = []
        for axis, width in ((self.z, scale * stretch), (self.y, scale), (self.x, scale)):
            knots = np.arange(axis[0] - 2 * width, axis[-1] + 2 * width, width, dtype=np.float32)
            basis = np.exp(-(((axis[:, None] - knots) / width) ** 2))
            basis[basis < 1e-6] = 0  # subnormal numbers are slow
            bases.append(basis / np.linalg.norm(basis, axis=1, keepdims=True))
        noise = self.random.standard_normal([basis.shape[1] for basis in bases], np.float32)
        return bases[1] @ np.tensordot(bases[0], noise, 1) @ bases[2].T

    def blobs(self, scale: float, level: float, stretch: float = 1.0) -> np.ndarray:
        """About the depth within the parts of a rough field that exceed a level."""
        field = self.field(scale, stretch)
        field += self.random.uniform(0, 0.25) * self.field(max(1.0, scale / 3), stretch)
        return (field - level) * scale

    def outline(self, roughness: float) -> np.ndarray:
        """About the depth within a rounded body that nearly fills the grid."""
        random = self.random
        a = self.radius * random.uniform(0.78, 0.93)
        b, turn, power = a * random.uniform(0.55, 1), random.normal(0, 0.4), random.uniform(2, 2.6)
        point = (self.x + 1j * self.y[:, None]) * np.exp(1j * turn)
        level = (np.abs(point.real / a) ** power + np.abs(point.imag / b) ** power) ** (1 / power)
        depth = ((1 - level) * np.sqrt(a * b)).astype(np.float32)
        depth = depth + roughness * a * self.field(a / 3, 2)
        return np.minimum(depth, 0.97 * self.radius - np.abs(point).astype(np.float32))

    def fill(self, depth: np.ndarray, density: float | np.ndarray) -> None:
        """Cover what has a positive depth, with partial volumes at its edge."""
        self.data += (0.5 + depth / self.grid.voxel_size[2]).clip(0, 1) * (density - self.data)

    def place(self) -> np.ndarray:
        """A random point (x, y, z)."""
        return self.random.uniform(-1, 1, 3) * (self.radius, self.radius, self.z[-1] + 1)

    def rods(self, count: int, radii: tuple[float, float], density: float) -> np.ndarray:
        """A volume of short rods in all directions, such as vessels or fibres."""
        found = []
        for _ in range(count):
            start, radius = self.place(), log_uniform(self.random, *radii)
            end = start + self.random.normal(size=3) * (4 + 4 * radius)
            found.append(Rod(density, tuple(start), tuple(end), radius))
        return paint(found, self.grid)

    def ellipsoids(self, count: int, radii: tuple[float, float], densities: np.ndarray) -> list:
        found = []
        for density in self.random.choice(densities, count):
            sides = log_uniform(self.random, *radii) * np.exp(self.random.normal(0, 0.25, 3))
            turn = self.random.uniform(0, 180)
            found.append(Ellipsoid(density, tuple(self.place()), tuple(sides.tolist()), turn))
        return found

    def add_lesions(self) -> None:
        """Faint spots in the soft tissue, which the network must learn to keep."""
        contrasts = self.random.uniform(0.02, 0.15, 20) * self.random.choice((-1, 1), 20)
        spots = self.ellipsoids(self.random.integers(5, 40), (1.2, 7), contrasts)
        self.data += paint(spots, self.grid) * (np.abs(self.data - 1) < 0.2)

    def blur(self, width: float) -> None:
        self.data = ndimage.gaussian_filter(self.data, np.divide(width, self.grid.voxel_size))


def tissues(canvas: Canvas) -> None:
    """Fat, muscle, organs, lungs, gas and bones, as in a clinical image."""
    random, uniform = canvas.random, canvas.random.uniform
    size = log_uniform(random, 0.7, 3)  # voxels to 2 mm
    depth = canvas.outline(uniform(0.01, 0.05))
    fat, muscle = uniform(0.88, 0.93), uniform(1.02, 1.07)
    canvas.fill(depth, muscle)
    canvas.fill(depth - size * uniform(0.4, 1), fat)
    within = depth - size * uniform(2, 12) * (1 + 0.3 * canvas.field(15 * size, 2))

    def add(blobs: np.ndarray, density: float | np.ndarray) -> None:
        canvas.fill(np.minimum(blobs, within), density)

    add(canvas.blobs(size * uniform(5, 14), uniform(-1.2, 0.2), 2), muscle)
    add(size * uniform(0.2, 1) - np.abs(canvas.blobs(size * uniform(8, 20), 0, 2)), fat)
    for _ in range(3):
        add(canvas.blobs(size * log_uniform(random, 3, 20), uniform(0.7, 1.6)), uniform(0.98, 1.2))
    canvas.data += canvas.rods(150, (0.4 * size, 3 * size), uniform(0.03, 0.25)) * (depth > 2)
    if random.random() < 0.5:
        lung = uniform(0.1, 0.3) + 0.02 * canvas.field(2 * size)
        vessels = canvas.rods(round(canvas.radius**2 / 12 / size), (0.25 * size, 1.8 * size), 0.8)
        add(canvas.blobs(canvas.radius / 3, uniform(-0.2, 0.8), 2), lung + vessels)
    add(canvas.blobs(size * uniform(2.5, 8), uniform(1.9, 2.8)), 0.0)
    for _ in range(2):
        bone = np.minimum(canvas.blobs(size * uniform(4, 14), uniform(1.4, 2.1), 1.5), within)
        marrow = uniform(1.05, 1.35) + uniform(0, 0.08) * canvas.field(size * uniform(1, 2.5))
        canvas.fill(bone, uniform(1.4, 2.2) + 0.15 * canvas.field(5 * size))
        canvas.fill(bone - size * log_uniform(random, 0.5, 2.5), marrow)
    canvas.add_lesions()
    canvas.blur(uniform(0.1, 0.45) * size)
    for scale in (uniform(0.6, 1.2), uniform(2, 8)):
        canvas.data += log_uniform(random, 0.002, 0.014) * canvas.field(scale) * (depth > 0)


def materials(canvas: Canvas) -> None:
    """Even solids with sharp edges, shells, pores and fibres, as in a phantom or a sample."""
    random, uniform = canvas.random, canvas.random.uniform
    depth = canvas.outline(random.choice((0, 0.02, 0.08)))
    canvas.data += 1
    contrast = random.choice((0.05, 0.15, 0.6))
    densities = np.append(random.normal(0, contrast, 12).clip(-1), (-1, uniform(0.5, 2)))
    solids = canvas.ellipsoids(random.integers(10, 120), (1, canvas.radius / 3), densities)
    canvas.data += paint(solids, canvas.grid)
    if random.random() < 0.4:
        pores = canvas.blobs(log_uniform(random, 1.5, 12), uniform(0, 1.5))
        canvas.fill(np.minimum(pores, canvas.blobs(canvas.radius / 2, 0)), random.choice((0, 0.5)))
    if random.random() < 0.5:
        fibres = canvas.rods(random.integers(20, 200), (0.4, 4), 1.0)
        canvas.data += fibres * (uniform(0, 2.2) - canvas.data)
    if random.random() < 0.4:
        canvas.fill(log_uniform(random, 0.7, 6) - depth, uniform(1.2, 2.2))
    canvas.fill(-depth, 0.0)
    if random.random() < 0.4:
        canvas.blur(uniform(0.2, 0.8))


def uniform_body(canvas: Canvas) -> None:
    """Nothing but an outline, in which the network must learn to find nothing."""
    canvas.fill(canvas.outline(canvas.random.choice((0, 0.03))), 1.0)
    if canvas.random.random() < 0.5:
        canvas.add_lesions()


KINDS = {tissues: 0.6, materials: 0.3, uniform_body: 0.1}  # with their shares
