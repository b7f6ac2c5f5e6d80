"""An X-ray tube's photons, and what a scintillator makes of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, ResourceError, require_positive
from ..materials import attenuation
from ..spectrum import Spectrum

VOLTAGES = 20.0, 300.0  # kV
ANODE_ANGLE, ALUMINIUM = 7.0, 8.0  # degrees; mm in the window and the flat filter together
SCINTILLATOR, THICKNESS, DENSITY = "Gd2O2S", 1.5, 7.32  # mm; g/cm³
FILL = 0.8  # of a pixel's area
LINES = 24  # into which the energies are merged


@dataclass(frozen=True, eq=False)
class Tube:
    """The photons of each energy that the detector absorbs, with nothing in the beam.

    Args:
        energies: In keV.
        photons: For 1 mAs, on 1 mm² of the detector at a distance of 1 m.

    Example:
        >>> Tube([50, 100], [3e5, 1e5]).mean_energy
        62.5
    """

    energies: Any
    photons: Any

    def __post_init__(self) -> None:
        Spectrum.of_energies(self.energies, self.photons)  # checks both
        for name in ("energies", "photons"):
            object.__setattr__(self, name, np.array(getattr(self, name), float).ravel())

    @classmethod
    def of_voltage(cls, kvp: float, aluminium: float = ALUMINIUM) -> "Tube":
        """A tungsten anode at `kvp` behind so many mm of aluminium, by SpekPy's model."""
        require_positive("the aluminium", aluminium, or_zero=True)
        if not VOLTAGES[0] <= kvp <= VOLTAGES[1]:
            raise InputError(f"the voltage is {kvp:g}", "give {:g} to {:g} kV".format(*VOLTAGES))
        try:
            import spekpy
        except ImportError:
            raise ResourceError("a tube's voltage needs SpekPy", "install mpgrecon[tube]") from None
        model = spekpy.Spek(kvp=kvp, th=ANODE_ANGLE, mas=1.0, z=100.0)
        energies, per_cm2 = model.get_spectrum(diff=False)
        absorbed = -np.expm1(-THICKNESS * attenuation(SCINTILLATOR, energies, DENSITY))
        photons = FILL * per_cm2 / 100 * absorbed * np.exp(-aluminium * attenuation("Al", energies))
        line = np.arange(len(energies)) * LINES // len(energies)
        merged, sums = np.bincount(line, photons), np.bincount(line, photons * energies)
        return cls(sums[merged > 0] / merged[merged > 0], merged[merged > 0])

    @property
    def mean_energy(self) -> float:
        """The photons' mean energy, in keV."""
        return float(np.average(self.energies, weights=self.photons))

    @property
    def spectrum(self) -> Spectrum:
        """The spectrum of the signal in a detector that adds up energy."""
        return Spectrum.of_energies(self.energies, self.photons * self.energies)
