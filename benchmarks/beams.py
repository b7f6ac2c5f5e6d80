"""Real beams: XCIST's scans behind a bowtie filter, with each way of describing the beam.

All values are in HU. Water is given in rings from the centre to the rim, and the pelvis by the bias
and the RMSE of its soft tissue. Lower doses add noise to the readings at 200 mAs. With --time, it
times the default with a bowtie, bone and metal, on the paper's axial scanner at scale 2.
"""

import logging
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from common import backend_of, parser, print_table, public_data, remembered
from scipy import ndimage

from mpgrecon import Settings, read_scan, reconstruct
from mpgrecon.distributed import LocalScan
from mpgrecon.io.scans.writer import store_measurement
from mpgrecon.reconstruction import Observer, Reconstruction
from mpgrecon.simulation import Implant, Protocol, Tube, clinical_scan, expose_body, preset

RINGS = (0, 30, 60, 90, 120, 145)  # mm
DOSES = (200, 10, 5, 2)  # mAs


def beams():
    folder = public_data() / "xcist"
    spectrum = folder / "spectrum_central_ray.txt"
    return {
        "none": {},
        "--spectrum": {"spectrum": spectrum},
        "--spectrum, --bowtie": {"spectrum": spectrum, "bowtie": "aluminium"},
        "--water-scan": {"water_scan": folder / "water_200mAs.h5"},
    }


def at_dose(scan, share):
    """With a share of the photons. The readings keep their own noise, and get the rest added."""
    random, mean = np.random.default_rng(0), share * scan.counts.clip(0)
    variance = (1 - share) * mean + (1 - share**2) * scan.sigma**2
    counts = share * scan.counts + np.sqrt(variance) * random.normal(size=mean.shape)
    return replace(scan, counts=counts, I0=share * scan.I0)


def image(name, beam, dose=200, method="mpg"):
    """The result and the truth in HU, and the voxels' y and x."""
    scan = read_scan(public_data() / "xcist" / f"{name}_200mAs.h5", **beams()[beam])
    scan = scan if dose == 200 else at_dose(scan, dose / 200)
    volume = reconstruct(scan, method, device="cpu", threads=arguments.threads)
    found, true = (1000 * (each.data[0] / each.mu_water - 1) for each in (volume, scan.truth))
    _, y, x = volume.grid.coordinates()
    return found, true, y[:, None], x


def water(beam, dose):
    found, _, y, x = image("water", beam, dose)
    ring = np.digitize(np.hypot(y, x), RINGS)
    return [float(found[ring == k].mean()) for k in range(1, len(RINGS))]


def pelvis(beam, dose):
    found, true, *_ = image("pelvis", beam, dose)
    errors = (found - true)[ndimage.minimum_filter(np.abs(true) < 100, 5)]
    return [float(errors.mean()), float(np.sqrt(np.mean(errors**2)))]


def pass_times():
    scanner, tube = preset("lightspeed-axial", scale=2), Tube.of_voltage(120)
    implants = [Implant("titanium", side * 25, 66, 5) for side in (-1, 1)]
    with tempfile.TemporaryDirectory() as folder:
        scans = {}
        for name, metal, options in (
            ("a plain beam", [], {"hardening": 0}),
            ("a bowtie", [], {"bone": False}),
            ("a bowtie and bone", [], {}),
            ("a bowtie and metal", implants, {}),
        ):
            body, path = expose_body(*scanner, "torso", metal), Path(folder, f"{len(scans)}.h5")
            store_measurement(clinical_scan(body, Protocol(tube, 20, "Al")), {}, path)
            scans[name] = read_scan(path, **options)

    def run(scan):
        """The seconds of the usual iteration, and of the whole run."""
        ends, observer, start = [], Observer(), time.perf_counter()
        observer.iterated = lambda *_: ends.append(time.perf_counter())
        settings = Settings(iterations=10, tol=0, check_lambda=False)
        next(Reconstruction(LocalScan.whole(scan), None, settings, backend, observer).volumes())
        return np.median(np.diff(ends)), time.perf_counter() - start

    backend = backend_of(arguments)
    times = np.min([[run(scan) for scan in scans.values()] for _ in range(3)], axis=0)
    rows = [
        [name, *(f"{r:.2f}" for r in own / times[0])]
        for name, own in zip(scans, times, strict=True)
    ]
    print_table(["With", "A pass, times as long", "A run of 10 passes"], rows)


def main():
    rows = []
    for beam in beams():
        for dose in DOSES if "bowtie" in beam or "water" in beam else DOSES[:1]:
            found = [
                remembered("beams", f"{part.__name__} {beam} {dose}", partial(part, beam, dose))
                for part in (water, pelvis)
            ]
            rows.append([beam, dose, *(f"{each:.1f}" for part in found for each in part)])
    rings = [f"water to {radius} mm" for radius in RINGS[1:]]
    print_table(["beam", "mAs", *rings, "pelvis: bias", "RMSE"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--time", action="store_true")
    arguments = options.parse_args()
    logging.disable(logging.WARNING)
    pass_times() if arguments.time else main()
