"""Scans of one material in a coherent beam, by Fresnel propagation of the wave."""

import numpy as np
from scipy import fft, ndimage

from mpgrecon import Geometry, Projector, Scan, Volume
from tests import ellipsoids

ENERGY, PIXEL, FINER = 20.0, 2e-3, 3  # keV; mm at the sample; points of the wave in a pixel
WAVELENGTH = 6.62607015e-34 * 299792458 / 1.602176634e-16 / ENERGY * 1e3  # mm


def rod_with_balls(columns, rows, mu):
    """Pores and denser grains, as `ellipsoids` takes them."""
    radius, found = 0.4 * columns * PIXEL, []
    for k in range(4, 16):
        place = 0.052 * k * radius * np.exp(2.4j * k)
        size, z = radius * (0.06 + 0.015 * (k % 4)), PIXEL * rows * (k % 3 - 1) / 6
        found.append((mu * (-1, 0.4, -0.4)[k % 3], (place.real, place.imag, z), (size,) * 3))
    return [(mu, (0, 0, 0), (radius, radius, 1e3)), *found]


def geometry_of(views, rows, columns, source=None, distance=0.0):
    """A parallel beam, or a cone from a `source` so many mm before the sample."""
    if not source:
        return Geometry(
            np.arange(views) * 180 / views, rows, columns, column_pitch=PIXEL, row_pitch=PIXEL
        )
    pitch = PIXEL * (source + distance) / source
    cone = {"source_to_axis": source, "source_to_detector": source + distance}
    angles = np.arange(views) * 360 / views
    return Geometry(angles, rows, columns, beam="cone", column_pitch=pitch, row_pitch=pitch, **cone)


def intensity(geometry, shapes, ratio, distance):
    """I / I0 of each pixel. A cone is a parallel beam at the distance R₁ R₂ / (R₁ + R₂)."""
    fine = _finer(geometry)
    integrals = (
        ellipsoids.line_integrals(fine[v : v + 1], shapes, 1)[0] for v in range(fine.views)
    )
    return _propagated(geometry, integrals, ratio, distance)


def of_volume(geometry, volume, mu, ratio, distance):
    """The same for a CT volume's middle slices, shrunk to the field, and the truth in 1/mm."""
    fine, first = _finer(geometry), (len(volume.data) - geometry.rows) // 2
    density = np.array(volume.data[first : first + geometry.rows]) / volume.mu_water
    density = ndimage.gaussian_filter(density * (density > 0.1), (0, 0.7, 0.7))
    grid = fine.default_grid()
    density = ndimage.zoom(density, np.divide(grid.shape, density.shape), order=1)
    density *= mu * (grid.radii() < 0.47 * geometry.columns * PIXEL)
    light = _propagated(geometry, Projector(fine, grid).forward(density), ratio, distance)
    return light, Volume(density, grid).resampled(geometry.default_grid()).data


def _finer(geometry):
    sizes = {"rows": FINER * geometry.rows, "columns": FINER * geometry.columns}
    sizes |= {f"{side}_pitch": geometry.row_pitch / FINER for side in ("row", "column")}
    return geometry.replaced(**sizes, center_row=None, center_column=None)


def _propagated(geometry, integrals, ratio, distance):
    fine = _finer(geometry)
    distance /= geometry.magnification
    # Mirrored in its rows, the rod has no ends.
    up, across = (fft.fftfreq(n, PIXEL / FINER) for n in (2 * fine.rows, fine.columns))
    propagator = np.exp(-1j * np.pi * WAVELENGTH * distance * np.add.outer(up**2, across**2))
    frames = []
    for u in integrals:
        wave = np.exp(-np.vstack([u, u[::-1]]) / 2 * (1 + 1j * ratio))
        light = np.abs(fft.ifft2(fft.fft2(wave) * propagator))[: fine.rows] ** 2
        light = ndimage.gaussian_filter(light, FINER / 3)  # the scintillator
        frames.append(light.reshape(geometry.rows, FINER, geometry.columns, FINER).mean((1, 3)))
    return np.array(frames)


def scan_of(geometry, light, I0):
    return Scan(np.random.default_rng(0).poisson(I0 * light), geometry, I0, 0)
