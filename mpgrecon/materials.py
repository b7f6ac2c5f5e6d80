"""The attenuation of materials, from the tables of Elam et al. that xraydb holds."""

from functools import cache

import numpy as np

from .errors import InputError

ENERGIES = 0.1, 800.0  # keV, of those tables
# Names that xraydb's own list lacks, or spells otherwise.
FORMULAS = {"aluminium": "Al", "graphite": "C", "ptfe": "C2F4"}
# By mass, with the density in g/cm³: cortical bone after ICRU Report 44, and the steel 316L.
MIXTURES = {
    "bone": ({"H": 0.034, "C": 0.155, "N": 0.042, "O": 0.435, "Na": 0.001,
              "Mg": 0.002, "P": 0.103, "S": 0.003, "Ca": 0.225}, 1.92),
    "steel": ({"Fe": 0.665, "Cr": 0.17, "Ni": 0.12, "Mo": 0.025, "Mn": 0.02}, 8.0),
}  # fmt: skip


@cache
def mass_shares(material: str) -> dict[str, float]:
    """Each element's share of the mass, for a name such as "teflon" or a formula such as "C2F4"."""
    import xraydb  # takes a second

    if material.lower() in MIXTURES:
        return MIXTURES[material.lower()][0]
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
    """A material's μ / ρ in cm²/g, at energies in keV."""
    import xraydb

    shares = mass_shares(material).items()
    return np.atleast_1d(sum(part * xraydb.mu_elam(name, energies * 1e3) for name, part in shares))


def attenuation(material: str, energies: np.ndarray, density: float | None = None) -> np.ndarray:
    """A material's μ in 1/mm, at energies in keV.

    By default, the `density` in g/cm³ is the usual one.
    """
    return mass_attenuation(material, energies) * (density or _density(material)) / 10


def _density(material: str) -> float:
    import xraydb

    if material.lower() in MIXTURES:
        return MIXTURES[material.lower()][1]
    listed, shares = xraydb.get_materials(), mass_shares(material)
    if material.lower() in listed:
        return listed[material.lower()].density
    if len(shares) == 1:
        return xraydb.atomic_density(*shares)
    formula = FORMULAS.get(material.lower(), material)
    if found := [each.density for each in listed.values() if each.formula == formula]:
        return found[0]
    raise InputError(
        f"the density of {material[:40]!r} is unknown",
        "give an element, or a name such as titanium, steel, bone, teflon or pmma",
    )


def water_attenuation(energies: np.ndarray) -> np.ndarray:
    """Water's μ in 1/mm, at energies in keV."""
    return mass_attenuation("H2O", energies) / 10


@cache
def against_water(material: str) -> np.ndarray:
    """Water's attenuation in 1/mm, rising, and the material's in cm²/g at the same energies."""
    energies = np.geomspace(ENERGIES[1], 1.0, 400)  # below which oxygen has an edge
    return np.array([water_attenuation(energies), mass_attenuation(material, energies)])
