"""The attenuation of materials, from the tables of Elam et al. that xraydb holds."""

from functools import cache

import numpy as np

from .errors import InputError

ENERGIES = 0.1, 800.0  # keV, of those tables
# Names that xraydb's own list lacks, or spells otherwise.
FORMULAS = {"aluminium": "Al", "graphite": "C", "ptfe": "C2F4"}


@cache
def mass_shares(material: str) -> dict[str, float]:
    """Each element's share of the mass, for a name such as "teflon" or a formula such as "C2F4"."""
    import xraydb  # takes a second

    known = xraydb.get_materials().get(material.lower())
    formula = FORMULAS.get(material.lower(), known.formula if known else material)
    try:
        atoms = xraydb.chemparse(formula)
        masses = {name: count * xraydb.atomic_mass(name) for name, count in atoms.items()}
        for name in masses:
            xraydb.mu_elam(name, 1e4)
    except (ValueError, LookupError):
        masses = {}
    if not sum(masses.values()) > 0:
        raise InputError(
            f"the material {material[:40]!r} is unknown",
            "give a name such as aluminium, graphite or teflon, or a formula such as Al or C2F4",
        )
    return {name: mass / sum(masses.values()) for name, mass in masses.items()}


def mass_attenuation(material: str, energies: np.ndarray) -> np.ndarray:
    """In cm²/g, at energies in keV."""
    import xraydb

    shares = mass_shares(material).items()
    return np.atleast_1d(sum(part * xraydb.mu_elam(name, energies * 1e3) for name, part in shares))


def water_attenuation(energies: np.ndarray) -> np.ndarray:
    """In 1/mm, at energies in keV."""
    return mass_attenuation("H2O", energies) / 10


@cache
def against_water(material: str) -> np.ndarray:
    """Water's attenuation in 1/mm, rising, and the material's in cm²/g at the same energies."""
    energies = np.geomspace(ENERGIES[1], 1.0, 400)  # below which oxygen has an edge
    return np.array([water_attenuation(energies), mass_attenuation(material, energies)])
