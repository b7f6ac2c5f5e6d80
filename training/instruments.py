"""Readings as real tubes and detectors give them, each flaw in some share of the scans."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from mpgrecon import Scan, Spectrum
from mpgrecon.materials import attenuation
from mpgrecon.simulation import Exposure

TUBE, BOWTIE, MODULATED, BLURRED = 0.4, 0.6, 0.4, 0.4  # the middle two are of the tubes
RIM_DIMMING = 10.0  # at most


def random_spectrum(random: Generator) -> Spectrum:
    """Kramers's law behind aluminium, as a detector that adds up energy sees it."""
    kvp, aluminium = random.uniform(70, 140), random.uniform(3, 10)
    energies = np.arange(15, kvp - 1, 2.0)
    signal = (kvp - energies) * np.exp(-aluminium * attenuation("Al", energies))
    return Spectrum.of_energies(energies, signal)


def measured(exposure: Exposure, I0: float, sigma: float, random: Generator) -> Scan:
    """A scan that states its beam, as a calibrated scanner's does, but not its shared noise."""
    geometry, blank, spectrum = exposure.geometry, np.full((1, 1, 1), I0), None
    if random.random() < TUBE:
        spectrum = random_spectrum(random)
        if geometry.is_cone and random.random() < BOWTIE:
            places = np.abs(geometry.axis_distances() / (0.8 * geometry.field_radius)).clip(0, 1)
            dimming = random.uniform(1, np.log(RIM_DIMMING)) * np.sin(np.pi / 2 * places) ** 2
            spectrum, blank = spectrum.behind("Al", dimming), blank * np.exp(-dimming)
        if random.random() < MODULATED:
            currents = np.exp(exposure.integrals.max(axis=(1, 2), keepdims=True) / 4)
            blank = blank * currents / currents.mean()
    passed = replace(exposure, spectrum=spectrum).transmission(exposure.integrals)
    noise, gain = random.poisson(blank * passed) - blank * passed, 1.0
    # Only the noise is blurred. The network cannot tell a blurred object from a soft one, and would
    # learn to sharpen every scan.
    if random.random() < BLURRED:
        share = random.uniform(0.02, 0.12)
        taps = np.array([share, 1 - 2 * share, share])
        for axis in (1, 2)[geometry.rows == 1 :]:
            noise = ndimage.convolve1d(noise, taps, axis, mode="nearest")
            gain *= taps @ taps  # what the scatter of the flats would give
    counts = (blank * passed + noise + sigma * random.standard_normal(noise.shape)) / gain
    truth = exposure.truth
    return Scan(counts, geometry, blank / gain, sigma / gain, truth.grid, truth, spectrum=spectrum)
