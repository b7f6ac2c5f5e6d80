"""Our regions, NPS and TTF beside pylinac's, on FBP of XCIST's inserts at 200 mAs.

pylinac has no observer, so d′ is the formula of report 233 with its NPS and its MTF. It asks
for an older pydicom, so run `pip install pylinac` and then `pip install "pydicom>=3"`.
"""

import numpy as np
import xcist_draws
from common import print_table
from pylinac.core import mtf, nps
from pylinac.core.geometry import Point
from pylinac.core.roi import DiskROI
from scipy import special

from mpgrecon import Grid, measure_regions, measure_task, read_scan, reconstruct
from mpgrecon.simulation import insert_rois, preset

PIXEL, DRAWS, DIAMETER, STEP = 0.7, 6, 5.0, 0.07
GRID = Grid((1, 448, 448), (1.0, PIXEL, PIXEL))

rois, water = insert_rois(preset("lightspeed-axial")[0]), xcist_draws.draw("water", 2000, 0)
scans = (
    read_scan(xcist_draws.draw("inserts", 200, k), water_scan=water) for k in range(1, DRAWS + 1)
)
volumes = [reconstruct(scan, "fbp", GRID) for scan in scans]
images = np.array([1000 * (each.data[0] / each.mu_water - 1) for each in volumes], float)
_, y, x = volumes[0].grid.coordinates()
rod, middle = rois[0], rois[-1]
regions, ours = measure_regions(volumes[0], [rod, middle]), measure_task(volumes, rois)[0]

inside, around = (
    DiskROI(images[0], roi.radius / PIXEL, Point((roi.x - x[0]) / PIXEL, (roi.y - y[0]) / PIXEL))
    for roi in (rod, middle)
)
side, noise = int(middle.radius * np.sqrt(2) / PIXEL), (images[::2] - images[1::2]) / np.sqrt(2)
corners = [
    np.searchsorted(x, np.array([r.y, r.x]) - side * PIXEL / 2) for r in rois if r.is_background
]
squares = [each[a : a + side, b : b + side] for each in noise for a, b in corners]
spectrum = nps.noise_power_spectrum_2d(PIXEL, squares)
radial = nps.noise_power_spectrum_1d(spectrum)[: side // 2]
rings = (np.arange(len(radial)) + 0.5) / (side * PIXEL)  # it rounds a distance down

bins = (np.hypot(y[:, None] - rod.y, x - rod.x) / STEP).astype(int).ravel()
sums, counts = np.bincount(bins, images.mean(axis=0).ravel()), np.bincount(bins)
filled = np.flatnonzero(counts)
edge = np.interp(np.arange(8 / STEP, 22 / STEP), filled, sums[filled] / counts[filled])
theirs = mtf.EdgeSpreadFunctionMTF([edge], STEP, num_samples=8192)

axis = np.fft.fftshift(np.fft.fftfreq(side, PIXEL))
f, cell = np.hypot(axis[:, None], axis).clip(1e-9), (axis[1] - axis[0]) ** 2
signal = (inside.mean - around.mean) * DIAMETER / 2 * special.j1(np.pi * DIAMETER * f) / f
signal = (signal * np.interp(f, theirs.freq, theirs.mtf)) ** 2
rows = [
    ("the rod's mean, HU", regions[0]["mean_hu"], inside.mean),
    ("the water's deviation, HU", regions[1]["deviation_hu"], around.std),
    ("CNR", regions[0]["cnr"], (inside.mean - around.mean) / around.std),
    ("noise from the NPS, HU", ours["noise_hu"], np.sqrt(spectrum.sum() * cell)),
    ("the NPS's mean frequency, 1/mm", ours["nps_frequency"], rings @ radial / radial.sum()),
    ("TTF50, 1/mm", ours["ttf50"], theirs.freq[np.argmax(theirs.mtf < 0.5)]),
    ("d′", ours["d_prime"], signal.sum() * cell / np.sqrt((signal * spectrum).sum() * cell)),
]
print_table(["figure", "ours", "pylinac"], [[name, f"{a:.4g}", f"{b:.4g}"] for name, a, b in rows])
