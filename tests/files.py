"""Scan files as instruments write them, made with h5py alone."""

from dataclasses import dataclass
from functools import cache

import h5py
import numpy as np

from mpgrecon import Geometry
from tests import ellipsoids

GAIN, SIGMA, I0, DARK, CENTER, PIXEL = 2.5, 4.0, 3000.0, 100.0, 33.2, 0.05
SAMPLE = [(0.5, (0.1, -0.05, 0), (1.1, 0.9, 50)), (0.8, (0.5, 0.3, 0.05), (0.25, 0.2, 0.3))]


@dataclass(frozen=True)
class Measurement:
    data: np.ndarray
    flats: np.ndarray
    darks: np.ndarray
    theta: np.ndarray
    blank: np.ndarray  # the true I0 of each pixel
    integrals: np.ndarray


@cache
def measurement(views=60, rows=6, columns=64, frames=12, drift=0.0, seed=0):
    random = np.random.default_rng(seed)
    geometry = Geometry(
        np.arange(views) * 180 / views,
        rows,
        columns,
        column_pitch=PIXEL * 64 / columns,
        row_pitch=PIXEL,
        center_column=CENTER * columns / 64,
    )
    blank = I0 * (1 + 0.05 * random.normal(size=(rows, columns)))
    offsets = DARK + random.integers(-8, 9, (rows, columns))
    # The beam's level and its slope across the detector both wander.
    beam = 1 + drift * (
        random.normal(size=(frames, 1, 1))
        + random.normal(size=(frames, 1, 1)) * np.linspace(-0.5, 0.5, columns)
    )

    def read(mean):
        return np.round(
            offsets + GAIN * (random.poisson(mean) + SIGMA * random.normal(size=mean.shape))
        ).astype(np.uint16)

    integrals = ellipsoids.line_integrals(geometry, SAMPLE)
    data = read(blank * np.exp(-integrals))
    flats = read(blank * beam)
    darks = read(np.zeros((frames, rows, columns)))
    return Measurement(data, flats, darks, geometry.angles, blank, integrals)


def write(path, datasets, attributes=None):
    """`datasets` maps paths to values or links, None leaving one out; `attributes` likewise."""
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            if value is not None:
                file[name] = value
        for name, values in (attributes or {}).items():
            (file[name] if name in file else file.create_group(name)).attrs.update(values)
    return path


def data_exchange(path, changes=None, attributes=None, source=None):
    m = source or measurement()
    datasets = {
        "implements": "exchange",
        "exchange/data": m.data,
        "exchange/data_white": m.flats,
        "exchange/data_dark": m.darks,
        "exchange/theta": m.theta,
    }
    return write(path, datasets | (changes or {}), attributes)


def nxtomo_fields(entry="entry0000"):
    m = measurement()
    keys = np.repeat([2, 1, 0, 1], [len(m.darks), 5, len(m.data), len(m.flats) - 5])
    angles = np.zeros(keys.size)
    angles[keys == 0] = m.theta
    return {
        f"{entry}/definition": "NXtomo",
        f"{entry}/instrument/detector/data": np.concatenate(
            [m.darks, m.flats[:5], m.data, m.flats[5:]]
        ),
        f"{entry}/instrument/detector/image_key": keys,
        f"{entry}/sample/rotation_angle": angles,
    }


def garbled(data, count, places=None, seed=0):
    """Copies of a file that are cut short, or have bytes changed, put in or left out.

    `places` are those at which bytes may only change.
    """
    random = np.random.default_rng(seed)
    words = b"nan", b"-1", b"0", b"1e400", b"9" * 25, b"\0", b"=", b"\n", b"[", b"\xff", b"1e-300"
    for number in range(count):
        copy = bytearray(data)
        for place in random.choice(
            len(data) if places is None else places, 1 if not places else 20
        ):
            if number % 4 == 0:
                del copy[place:]
                break
            if places:
                copy[place] = random.integers(256)
            else:
                end = data.find(b"\n", place) if number % 4 == 1 else place + random.integers(3)
                start = data.rfind(b"=", 0, end) + 1 if number % 4 == 1 else place
                copy[start or place : end] = words[random.integers(len(words))]
        yield bytes(copy)
