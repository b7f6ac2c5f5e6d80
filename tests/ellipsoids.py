"""Exact line integrals of ellipsoids, from the documented coordinates alone.

An ellipsoid is (attenuation, centre, radii), with x, y, z order; overlapping ones add up.
"""

import numpy as np


def _rays(g, column_shift, row_shift):
    """A point on each ray and its direction, shape (view, row, column, 3)."""
    theta = np.radians(g.angles)[:, None, None, None]
    zero, up = np.zeros_like(theta), np.array([0, 0, 1.0])
    along = np.concatenate([np.sin(theta), -np.cos(theta), zero], axis=-1)
    across = np.concatenate([np.cos(theta), np.sin(theta), zero], axis=-1)
    u = ((np.arange(g.columns) + column_shift - g.center_column) * g.column_pitch)[:, None]
    v = ((np.arange(g.rows) + row_shift - g.center_row) * g.row_pitch)[:, None, None]
    shifts, spot = (
        np.zeros((n, g.views, 1, 1, 1)) if table is None else table.T[..., None, None, None]
        for n, table in ((2, g.detector_shifts), (3, g.source_offsets))
    )
    u, v, rise = u + shifts[0], v + shifts[1], spot[2]
    if g.beam == "cone" and g.rows == 1:
        v, rise = 0 * v, 0
    lift = g.source_z[:, None, None, None] * up
    if g.beam == "parallel":
        return u * across + v * up + lift, along
    far = g.source_to_detector
    if g.detector == "arc":
        direction = far * (np.cos(u / far) * along + np.sin(u / far) * across) + v * up
    else:
        direction = far * along + u * across + v * up
    flight = spot[1] * across - spot[0] * along + rise * up
    direction = direction - flight
    return lift - g.source_to_axis * along + flight, direction / np.linalg.norm(
        direction, axis=-1, keepdims=True
    )


def line_integrals(geometry, ellipsoids, samples=2):
    """Averaged over `samples` x `samples` rays in each pixel."""
    total, shifts = np.zeros(geometry.shape), (np.arange(samples) + 0.5) / samples - 0.5
    for column_shift in shifts:
        for row_shift in shifts:
            point, direction = _rays(geometry, column_shift, row_shift)
            for value, center, radii in ellipsoids:
                p, d = (point - center) / radii, direction / radii
                a, b, c = (np.einsum("...i,...i", *pair) for pair in ((d, d), (p, d), (p, p)))
                total += value * 2 * np.sqrt(np.maximum(b * b - a * (c - 1), 0)) / a
    return (total / samples**2).astype(np.float32)


def voxels(grid, ellipsoids, samples=3):
    volume, shifts = np.zeros(grid.shape, np.float32), (np.arange(samples) + 0.5) / samples - 0.5
    axes = [
        start + size * np.arange(count)
        for start, size, count in zip(grid.origin, grid.voxel_size, grid.shape, strict=True)
    ]
    for value, center, radii in ellipsoids:
        z, y, x = (
            [
                (((axis + shift * size - middle) / radius) ** 2).astype(np.float32)
                for shift in shifts
            ]
            for axis, size, middle, radius in zip(
                axes, grid.voxel_size, center[::-1], radii[::-1], strict=True
            )
        )
        for a in z:
            for b in y:
                for c in x:
                    volume += np.float32(value / samples**3) * (
                        a[:, None, None] + b[:, None] <= 1 - c
                    )
    return volume


def centroid(volume, near, reach, background=0.0):
    """The (x, y, z) centre of mass, above the background, of a box around a point."""
    axes = volume.grid.coordinates()
    inside = [np.abs(axis - middle) <= reach for axis, middle in zip(axes, near[::-1], strict=True)]
    mass = volume.data[np.ix_(*inside)] - background
    mass = mass * (mass > 0.05 * mass.max())
    places = np.meshgrid(
        *(axis[kept] for axis, kept in zip(axes, inside, strict=True)), indexing="ij"
    )
    return np.array([(mass * place).sum() / mass.sum() for place in places])[::-1]
