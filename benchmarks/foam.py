"""A rod with pores and grains at any size, from the formula for a ball's chords.

It is stored as a beamline would: 16-bit frames with flats and darks, and no stated centre or noise.
"""

import h5py
import numpy as np

BALLS, DEPTH = 250, 1.5  # the line integral across the rod
FINER, DARK, GAIN, SIGMA, FRAMES, OFF_AXIS = 3, 100, 2.0, 3.0, 20, 3.3


def balls(columns, rows):
    """Rows of x, y, z and radius in pixels, and of the contrast. None overlaps another."""
    random, found = np.random.default_rng(0), np.zeros((0, 5))
    while len(found) < BALLS:
        radius = columns * 0.04 * random.uniform(0.25, 1) ** 2
        x, y = random.uniform(-0.47, 0.47, 2) * columns
        apart = np.hypot(found[:, 0] - x, found[:, 1] - y) > found[:, 3] + radius
        if apart.all() and np.hypot(x, y) + radius < 0.46 * columns:
            z, contrast = random.uniform(-0.5, 0.5) * (rows + radius), (-1, 0.6, -0.2, 0.1)
            found = np.vstack([found, (x, y, z, radius, contrast[len(found) % 4])])
    return np.vstack([found, (0, 0, np.nan, 0.47 * columns, 1)])


def _sections(ball, rows):
    """Its squared radius in each row."""
    heights = np.nan_to_num(np.arange(rows) - (rows - 1) / 2 - ball[2])
    return (ball[3] ** 2 - heights**2).clip(0).astype(np.float32)


def integrals(columns, views, rows):
    """The exact mean over each pixel's width, (views, rows, columns)."""
    angles, total = np.arange(views) * np.pi / views, np.zeros((views, columns, rows), np.float32)
    for ball in balls(columns, rows):
        centres = ball[0] * np.cos(angles) + ball[1] * np.sin(angles) + columns / 2 + OFF_AXIS
        squares, width = _sections(ball, rows).astype(float) + 1e-9, int(2 * ball[3]) + 3
        for line, centre in zip(total, centres, strict=True):
            first = int(centre - ball[3])
            sines = ((first + np.arange(width + 1) - centre)[:, None] / squares**0.5).clip(-1, 1)
            areas = squares * (sines * np.sqrt(1 - sines**2) + np.arcsin(sines))
            line[first : first + width] += ball[4] * np.diff(areas, axis=0)
    return total.transpose(0, 2, 1) * np.float32(DEPTH / columns)


def truth(columns, rows):
    """Each voxel's mean in 1/pixel, (z, y, x)."""
    volume = np.zeros((rows, columns, columns), np.float32)
    for ball in balls(columns, rows):
        x, y = (int(place + columns / 2 - ball[3]) for place in ball[:2])
        width = int(2 * ball[3]) + 2
        steps = (np.arange(FINER * width, dtype=np.float32) + 0.5) / FINER - columns / 2
        squares = np.add.outer((steps + y - ball[1]) ** 2, (steps + x - ball[0]) ** 2)
        for image, section in zip(volume, _sections(ball, rows), strict=True):
            inside = (squares < section).reshape(width, FINER, width, FINER).mean(axis=(1, 3))
            image[y : y + width, x : x + width] += ball[4] * DEPTH / columns * inside
    return volume


def store_scan(path, columns, views, rows, I0):
    random = np.random.default_rng(1)

    def read(mean):
        noise = SIGMA * random.standard_normal(mean.shape, np.float32)
        return np.rint(DARK + GAIN * (random.poisson(mean) + noise)).astype(np.uint16)

    passed = np.exp(-integrals(columns, views, rows))
    with h5py.File(partial := path.with_suffix(".partial"), "w") as file:
        file["exchange/data"] = [read(I0 * frame) for frame in passed]
        for name, level in (("white", I0), ("dark", 0)):
            file[f"exchange/data_{name}"] = read(np.full((FRAMES, rows, columns), level))
        file["exchange/theta"] = np.arange(views) * 180 / views
    partial.replace(path)
