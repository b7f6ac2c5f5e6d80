"""Hardening and scatter that are fitted to the readings, in real anatomy and in others' scans.

Each simulated body is scanned without and with the flaw. The RMSE is that of the default, in HU.
"""

import logging
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from bodies import DOSES, exposure
from common import parser, print_table, public_data, remembered
from scipy.signal import fftconvolve

import mpgrecon
from mpgrecon import Scan, Spectrum

BODIES = ("torso", "abdomen", "heart", "pelvis", "neck", "mouse", "calf")
HARDENING, EVEN, UNEVEN, REACH = 0.022, 0.01, 0.05, 40.0  # X; of I0; of y p; columns
RINGS = (0, 30, 60, 120, 145)  # mm. The inserts lie in the third


def through_a_file(scan: Scan, **options: object) -> Scan:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scan.h5"
        mpgrecon.write_scan(replace(scan, spectrum=None, background=None), path)
        return mpgrecon.read_scan(path, **options)


def solve(scan: Scan) -> mpgrecon.Volume:
    return mpgrecon.reconstruct(scan, device=arguments.device, threads=arguments.threads)


def errors(scan: Scan, fitted: Scan) -> list[float]:
    """With the flaw ignored, known and fitted."""
    models = through_a_file(scan), scan, fitted
    return [mpgrecon.evaluate(solve(each), scan.truth)["rmse_hu"] for each in models]


def hardening(name: str) -> list[float | str]:
    beams = None, Spectrum.of_hardening(HARDENING)
    scans = [exposure(name).in_beam(beam).scan(*dose) for dose in DOSES for beam in beams]
    fitted = [through_a_file(scan, hardening="auto") for scan in scans]
    found = [f"{scan.spectrum.hardening:.4f}" if scan.spectrum else "none" for scan in fitted]
    return [*found, *errors(scans[-1], fitted[-1])]


def scatter(name: str) -> list[float | str]:
    """The uneven one has an exponential kernel, which the model's Gaussians only resemble."""
    body, (I0, sigma), random = exposure(name), DOSES[-1], np.random.default_rng(1)
    plain, kernel = body.scan(I0, sigma), np.exp(-np.abs(np.arange(-200, 201)) / REACH)
    source = I0 * np.exp(-body.integrals) * body.integrals
    uneven = fftconvolve(source, (UNEVEN * kernel / kernel.sum())[None, None], "same").clip(0)
    row: list[float | str] = [
        "none" if through_a_file(plain, background="auto").background is None else "some"
    ]
    for added in (np.full_like(source, EVEN * I0), uneven):
        scan = replace(plain, counts=plain.counts + random.poisson(added), background=added)
        row += errors(scan, through_a_file(scan, background="auto"))
    return row


def water(name: str) -> list[float | str]:
    """The range of the water's mean in rings about the axis, in HU of its own level."""
    row: list[float | str] = []
    for choice in (0, "auto"):
        scan = mpgrecon.read_scan(public_data() / "xcist" / f"{name}.h5", hardening=choice)
        volume = solve(scan)
        ring = np.digitize(volume.grid.radii(), RINGS)
        means = [volume.data[0][ring == k].mean() for k in (1, 2, 4)]
        row.append(float(1000 * np.ptp(means) / np.mean(means)))
    return row


def table(part, header: list[str], names: tuple[str, ...]) -> None:
    rows = [[name, *remembered(part.__name__, name, partial(part, name))] for name in names]
    print_table(header, rows)


arguments = parser(__doc__).parse_args()
logging.disable(logging.WARNING)
found = [f"{beam} at {dose}" for dose in DOSES for beam in ("X, if none,", "X found")]
table(hardening, ["Object", *found, "RMSE", "X given", "auto"], BODIES)
table(
    scatter, ["Object", "Found if none", "Even", "given", "auto", "Uneven", "given", "auto"], BODIES
)
XCIST = ("water_200mAs", "inserts_200mAs", "inserts_5mAs", "inserts_no_bowtie_200mAs")
table(water, ["Scan", "Not modelled", "auto"], XCIST)
