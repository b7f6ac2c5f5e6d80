"""Scans as a clinical scanner records them: a tube, a bowtie, and a detector that adds up energy.

With n_E photons of the energy E in a pixel, its signal has the mean Σ n_E E and the variance
Σ n_E E². One Poisson draw, times the ratio of the two, has both. The light then spreads to the
neighbouring pixels, and electronic noise is added. The unit is the tube's mean photon.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import workers
from ..errors import InputError, require_positive
from ..geometry import Geometry
from ..materials import attenuation
from ..volume import Volume
from .anatomy import ENERGY, Body
from .flaws import FRAMES, OFFSET, Measurement
from .scanning import check_dose
from .tube import Tube

RIM_DIMMING, BODY_RADIUS = 10.0, 0.8  # of the usual bowtie; radii of the field that it makes up for
MOST_CROSSTALK = 0.25
RUN_RAYS = 1 << 16


@dataclass(frozen=True, eq=False)
class Protocol:
    """How a clinical scanner is run.

    Args:
        tube: Its photons, such as `Tube.of_voltage(120)`.
        mas: The mean current times the time of one turn, in mAs.
        bowtie: The material of a bowtie filter, if there is one.
        thickness: Its mm in each column, beyond those in the middle. By default it makes up for a
            round body, and dims the rim tenfold.
        modulation: The current follows this power of each view's greatest attenuation. 0.5 gives
            about the least noise for the dose.
        crosstalk: The share of its light that a pixel gives to each neighbour.
        sigma: The electronic noise, in mean photons.
    """

    tube: Tube
    mas: float = 200.0
    bowtie: str | None = None
    thickness: Any = None
    modulation: float = 0.0
    crosstalk: float = 0.0
    sigma: float = 3.0

    def __post_init__(self) -> None:
        require_positive("the mAs", self.mas)
        for name, most in (("modulation", 1.0), ("crosstalk", MOST_CROSSTALK)):
            if not 0 <= (value := getattr(self, name)) <= most:
                raise InputError(f"the {name} is {value:g}", f"give 0 to {most:g}")
        if self.bowtie:
            attenuation(self.bowtie, self.tube.energies)

    def open_beam(self, geometry: Geometry) -> np.ndarray:
        """The photons of each energy in one view at the mean current, (energies, rows, columns)."""
        if not geometry.is_cone or geometry.unit != "mm":
            raise InputError("a tube needs a fan or a cone, in mm", "choose such a scanner")
        turns = np.ptp(geometry.unwrapped_angles) / 360 / max(geometry.views - 1, 1) or 1
        slant = 1 / geometry.obliquity()
        slant = slant * (np.cos(geometry.fan_angles()) if geometry.detector == "flat" else 1)
        area = geometry.column_pitch * geometry.row_pitch * slant**3
        exposure = self.mas * turns * area * (1e3 / geometry.source_to_detector) ** 2
        return self.filtered(geometry)[:, None] * exposure

    def filtered(self, geometry: Geometry) -> np.ndarray:
        """The tube's photons behind the bowtie, shape (energies, columns)."""
        energies, photons = self.tube.energies, self.tube.photons
        if not self.bowtie:
            return np.outer(photons, np.ones(geometry.columns))
        thickness = self.thickness
        if thickness is None:
            places = geometry.axis_distances() / (BODY_RADIUS * geometry.field_radius)
            most = np.log(RIM_DIMMING) / attenuation(self.bowtie, np.array([ENERGY]))
            # Smooth at the rim, as real filters are, since a kink would draw a ring.
            thickness = most * np.sin(np.pi / 2 * np.abs(places).clip(0, 1)) ** 2
        if np.shape(thickness) != (geometry.columns,):
            raise InputError("the bowtie's thickness does not fit", "give one for each column")
        return photons[:, None] * np.exp(-np.outer(attenuation(self.bowtie, energies), thickness))


def clinical_scan(body: Body, protocol: Protocol, seed: int = 0) -> Measurement:
    """The readings, flats and darks of an `expose_body`, with each column's spectrum.

    The truth is the attenuation of a thin layer in the central ray's beam.
    """
    geometry, tube = body.geometry, protocol.tube
    photons = protocol.open_beam(geometry)
    check_dose(float(photons.sum(axis=0).max()), protocol.sigma, seed)
    signals, random = tube.energies / tube.mean_energy, np.random.default_rng(seed)
    mus = {name: attenuation(name, tube.energies) for name in body.lengths}

    def moments(views: slice) -> np.ndarray:
        sums = np.zeros((2, *body.lengths["water"][views].shape))
        for line, signal in enumerate(signals):
            u = sum(
                np.float32(mus[name][line]) * each[views] for name, each in body.lengths.items()
            )
            passed = np.exp(-u) * (signal * photons[line])
            sums[0] += passed
            sums[1] += signal * passed
        return sums

    def record(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        gain = np.divide(variance, mean, out=np.ones_like(mean), where=mean > 0)
        light = _spread(gain * random.poisson(mean / gain), protocol.crosstalk)
        light += OFFSET + protocol.sigma * random.standard_normal(light.shape)
        return light.astype(np.float32)

    thin = {name: np.average(mu, weights=tube.photons * signals) for name, mu in mus.items()}
    doses = _currents(body, thin, protocol.modulation)
    readings = np.empty(geometry.shape, np.float32)
    runs = workers.runs(geometry.views, photons[0].size, RUN_RAYS)
    for run, sums in zip(runs, workers.in_order(moments, runs), strict=True):
        readings[run] = record(*sums * doses[run, None, None])
    count = FRAMES + (geometry.views == FRAMES)  # as many flats as views would be one for each
    air = np.array([np.tensordot(signals**n, photons, 1)[None].repeat(count, 0) for n in (1, 2)])
    spectrum = tube.spectrum
    if protocol.bowtie:
        dimming = np.log(signals @ tube.photons / (signals @ protocol.filtered(geometry)))
        spectrum = spectrum.behind(protocol.bowtie, dimming)
    truth = sum(np.float32(thin[name]) * share for name, share in body.shares.items())
    return Measurement(
        readings,
        record(*air),
        record(*0 * air),
        geometry,
        body.grid,
        Volume(truth, body.grid, "1/mm", float(thin["water"])),
        spectrum,
        doses if protocol.modulation else None,
    )


def _currents(body: Body, attenuations: dict[str, float], power: float) -> np.ndarray:
    """Each view's over the mean. A scanner plans them from the body, so metal has no say."""
    water, bone = (body.lengths[name] for name in ("water", "bone"))
    mu_water, mu_bone = attenuations["water"], attenuations["bone"]
    deepest = np.array(
        [(mu_water * a + mu_bone * b).max() for a, b in zip(water, bone, strict=True)]
    )
    currents = np.exp(power * (deepest - deepest.max()), dtype=float)
    return currents / currents.mean()


def _spread(light: np.ndarray, share: float) -> np.ndarray:
    from scipy.ndimage import convolve1d

    for axis in (1, 2) if share else ():
        light = convolve1d(light, [share, 1 - 2 * share, share], axis, mode="nearest")
    return light
