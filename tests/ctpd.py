"""DICOM-CT-PD series of ellipsoids, from the format's own formulas and none of mpgrecon's."""

import struct
from dataclasses import dataclass

import numpy as np

WATER, SLOPE, INTERCEPT = 0.0192, 3e-4, -1.5
# In the patient's coordinates: a body, a dense ball to the left, front and head, and a light one.
DENSE, LIGHT = (70, -45, -92), (-60, 30, -108)
PATIENT = [
    (WATER, (0, 0, 0), (150, 115, 1e5)),
    (WATER, DENSE, (20, 20, 12)),
    (-WATER / 2, LIGHT, (26, 26, 12)),
]


@dataclass
class Scanner:
    columns: int = 72
    rows: int = 8
    per_turn: int = 96
    turns: float = 3.0
    position: str = "HFS"
    spots: tuple = ((3.35e-4, 0.0, 0.0), (3.35e-4, -5.0, 30.0))  # Δφ, Δz, Δρ
    photons: float = 2e5
    stated_share: float = 1.0  # PhotonStatistics over the true I0
    noisy: bool = True
    turning: int = -1
    table: int = 1
    rho: float = 595.0
    d0: float = 1085.6
    width: float = 800.0
    height: float = 64.0
    pitch: float = 0.8
    maker: str = "SIEMENS"
    to_patient: tuple | None = None  # a matrix, in place of the maker's

    def axes(self):
        """The frame is left-handed: from the table, x is right, y up and z into the gantry.

        GE's z points to the head even when the feet go first.
        """
        if self.to_patient:
            return np.array(self.to_patient)
        up = 1 if self.position == "HFS" or self.maker.startswith("GE") else -1
        return np.diag([1 if self.position == "HFS" else -1, -1, up])

    def view(self, number, objects=PATIENT):
        """The private tags' values, the line integrals (column, row), and each column's I0."""
        du, dv = self.width / self.columns, self.height / self.rows
        c0, r0 = self.columns / 2 + 1.625, self.rows / 2 + 0.5
        turn, axes = number / self.per_turn, self.axes()
        feed = self.table * self.pitch * self.height * self.rho / self.d0
        phi, z0 = 1.1 + self.turning * 2 * np.pi * turn, feed * (turn - self.turns / 2)
        z0 -= 100 * axes[2, 2]
        dphi, dz, drho = self.spots[number % len(self.spots)]
        centre = np.array([-self.rho * np.sin(phi), self.rho * np.cos(phi), z0])
        reach = self.rho + drho
        spot = np.array([-reach * np.sin(phi + dphi), reach * np.cos(phi + dphi), z0 + dz])
        gamma = (np.arange(1, self.columns + 1)[:, None] - c0) * du / self.d0
        up = -(np.arange(1, self.rows + 1) - r0) * dv
        steps = self.d0 * np.sin(phi + gamma), -self.d0 * np.cos(phi + gamma), up
        elements = centre + np.stack(np.broadcast_arrays(*steps), axis=-1)
        start, way = axes @ spot, (elements - spot) @ axes.T
        way /= np.linalg.norm(way, axis=-1, keepdims=True)
        integrals = 0
        for value, middle, radii in objects:
            p, d = (start - middle) / radii, way / radii
            a, b = (d * d).sum(-1), d @ p
            integrals += 2 * value * np.sqrt((b * b - a * (p @ p - 1)).clip(0)) / a
        bowtie = 0.15 + 0.85 * np.exp(-((gamma[:, 0] / 0.2) ** 2))
        photons = self.photons * bowtie * (1 + 0.3 * np.sin(2 * phi))
        tags = {
            0x70291002: _floats(du),
            0x70291006: _floats(dv),
            0x7029100B: b"CYLINDRICAL",
            0x70291010: _whole(self.rows),
            0x70291011: _whole(self.columns),
            0x70311001: _floats(phi % (2 * np.pi)),
            0x70311002: _floats(round(z0, 2)),
            0x70311003: _floats(self.rho),
            0x70311031: _floats(self.d0),
            0x70311033: _floats(self.columns - c0 if self.maker.startswith("GE") else c0, r0),
            0x7033100B: _floats(dphi),
            0x7033100C: _floats(dz),
            0x7033100D: _floats(drho),
            0x7033100E: b"FFSZ" if len(self.spots) > 1 else b"FFSNONE",
            0x70331013: _whole(self.per_turn),
            0x70331061: _whole(1),
            0x70331065: _floats(*photons * self.stated_share),
            0x70371009: b"HELICAL",
            **dict.fromkeys(range(0x70391003, 0x7039100A), b"YES"),
            0x70411001: str(WATER).encode(),
        }
        return tags, integrals, photons

    def write(self, folder, changes=lambda number: {}, transposed=True, objects=PATIENT):
        """Files whose names are not in order. Returns the counts (view, column, row) in them."""
        random, views = np.random.default_rng(0), round(self.per_turn * self.turns)
        folder.mkdir()
        counts = []
        for number, name in enumerate(random.permutation(views)):
            tags, integrals, photons = self.view(number, objects)
            if self.noisy:
                passed = random.poisson(photons[:, None] * np.exp(-integrals)) / photons[:, None]
                integrals = -np.log(passed.clip(4e-8))
            stored = np.round((integrals - INTERCEPT) / SLOPE).astype("<u2")
            counts.append(np.float32(photons[:, None] * np.exp(-(stored * SLOPE + INTERCEPT))))
            stored = stored if transposed else stored.T
            tags |= {
                0x00080060: b"CT",
                0x00080070: self.maker.encode(),
                0x00120064: {0x00080100: b"113100", 0x00200013: b"77"},
                0x00185100: self.position.encode(),
                0x0020000E: b"1.2.3.4\0",
                0x00200013: str(number + 1).encode(),
                0x00280010: _whole(stored.shape[0]),
                0x00280011: _whole(stored.shape[1]),
                0x00280100: _whole(16),
                0x00281052: str(INTERCEPT).encode(),
                0x00281053: str(SLOPE).encode(),
                0x7FE00010: stored.tobytes(),
                **{group << 16 | 0x10: b"SOME CREATOR" for group in (0x7029, 0x7031, 0x7033)},
            }
            (folder / f"1-{name:05}.dcm").write_bytes(encoded(tags | changes(number)))
        return np.array(counts)


def encoded(tags):
    """In implicit VR, little endian. None leaves a tag out."""
    syntax = b"\2\0\x10\0UI\x12\0" + b"1.2.840.10008.1.2\0"
    parts = [bytes(128), b"DICM", b"\2\0\0\0UL\4\0", struct.pack("<I", len(syntax)), syntax]
    for tag, value in sorted(tags.items()):
        if isinstance(value, dict):  # a sequence of one item, both of undefined length
            marks = (tag >> 16, tag & 0xFFFF), (0xFFFE, 0xE000)
            parts += [struct.pack("<HHi", *mark, -1) for mark in marks] + [encoded(value)[170:]]
            parts += [struct.pack("<HHI", 0xFFFE, end, 0) for end in (0xE00D, 0xE0DD)]
        elif value is not None:
            value += b" " * (len(value) % 2)
            parts += [struct.pack("<HHI", tag >> 16, tag & 0xFFFF, len(value)), value]
    return b"".join(parts)


def _floats(*values):
    return np.array(values, "<f4").tobytes()


def _whole(value):
    return struct.pack("<H", value)
