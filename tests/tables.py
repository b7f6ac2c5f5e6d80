"""Tables of vectors, and exact line integrals along their rays, from ASTRA's definition alone."""

import numpy as np
from scipy.spatial.transform import Rotation

from mpgrecon import Geometry, Grid


def astra_circle(degrees, distance=300.0, behind=200.0, pitch=1.0, rise=0.0):
    """ASTRA's own `cone` as vectors, which may `rise` by so many mm in each view."""
    s, c = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    o, z = 0 * s, rise * np.arange(len(s))
    return np.column_stack(
        [
            distance * s,
            -distance * c,
            z,
            -behind * s,
            behind * c,
            z,
            pitch * c,
            pitch * s,
            o,
            o,
            o,
            o + pitch,
        ]
    )


def jolted(vectors, seed, degrees, mm, is_cone=True):
    """With each view's source and detector moved, and the detector turned, at random."""
    random, table = np.random.default_rng(seed), vectors.reshape(-1, 4, 3).copy()
    turns = Rotation.from_rotvec(random.normal(0, np.radians(degrees), (len(table), 3)))
    table[:, 2], table[:, 3] = turns.apply(table[:, 2]), turns.apply(table[:, 3])
    table[:, 1 - is_cone : 2] += random.normal(0, mm, (len(table), 1 + is_cone, 3))
    return table.reshape(-1, 12)


def from_all_sides(seed, views, distance, pitch, is_cone=True):
    """Any direction and roll, a detector that is askew and sheared, and any distance."""
    random = np.random.default_rng(seed)
    zooms = random.uniform(0.8, 1.25, (views, 1))
    source = (0, distance, 0) * zooms if is_cone else (0, -1, 0) * zooms
    rest = np.array([0, -distance / 2, 0, 1, 0, 0, 0.1, 0, random.choice([-1.2, 0.9])])
    rest[3:] *= pitch
    table = jolted(np.hstack([source, np.tile(rest, (views, 1))]), seed, 8, 2 * pitch, is_cone)
    turns = Rotation.random(views, rng=random).as_matrix()
    return (table.reshape(-1, 4, 3) @ turns).reshape(-1, 12)


def random_table(seed):
    """A geometry from all sides, and a grid off the axis with voxels of 0.3 to 4 pixels."""
    random, is_cone = np.random.default_rng(seed), bool(seed % 3)
    views, rows, columns = random.integers((1, 2, 2), (7, 70, 90)).tolist()
    pitch = random.uniform(0.1, 3)
    distance = (max(rows, columns) + 20) * pitch * random.uniform(0.7, 4)
    vectors = from_all_sides(seed, views, distance, pitch, is_cone)
    geometry = Geometry.from_vectors(vectors, rows, columns, "cone" if is_cone else "parallel")
    voxel = pitch * np.exp(random.uniform(-1.3, 1.1) + random.uniform(-0.3, 0.3, 3))
    shape = random.integers(1, 40, 3)
    return geometry, Grid(shape, voxel, -voxel * shape * random.uniform(0.3, 0.7, 3))


def line_integrals(vectors, rows, columns, ellipsoids, is_cone=True, samples=2):
    """As in ellipsoids.py, averaged over `samples` x `samples` rays in each pixel."""
    source, centre, across, up = vectors.reshape(-1, 4, 1, 1, 3).swapaxes(0, 1)
    total, shifts = 0, (np.arange(samples) + 0.5) / samples - 0.5
    for column_shift in shifts:
        for row_shift in shifts:
            u = (np.arange(columns) + column_shift - (columns - 1) / 2)[:, None]
            v = (np.arange(rows) + row_shift - (rows - 1) / 2)[:, None, None]
            point = centre + u * across + v * up
            way = point - source if is_cone else source
            way = way / np.linalg.norm(way, axis=-1, keepdims=True)
            for value, middle, radii in ellipsoids:
                p, d = (point - middle) / radii, way / radii
                a, b, c = (np.einsum("...i,...i", *pair) for pair in ((d, d), (p, d), (p, p)))
                total = total + value * 2 * np.sqrt(np.maximum(b * b - a * (c - 1), 0)) / a
    return (total / samples**2).astype(np.float32)
