"""A tube's spectrum: a column of energies and one of weights."""

import logging
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..materials import ENERGIES
from ..spectrum import Spectrum
from .number_table import read_table

log = logging.getLogger(__name__)

LEAST_TUBE = 8.0  # keV; a lower top may be a linac's MeV
UNFILTERED = 0.5  # the hardening X of a beam whose softest photons would stop in any window


def read_spectrum(path: Path) -> Spectrum:
    """The first two columns, after any that only numbers the lines. The energies' range tells
    whether they are in eV, keV or MeV."""
    numbers, words = read_table(path, "the spectrum's energies and weights", least_columns=2)
    if len(numbers) == 2 and numbers.shape[1] > 3:
        numbers = numbers.T
    counts_lines = np.array_equal(numbers[:, 0] - (numbers[0, 0] == 1), np.arange(len(numbers)))
    if numbers.shape[1] > 2 and counts_lines and (np.diff(numbers[:, 1]) > 0).all():
        numbers = numbers[:, 1:]
    energies, weights = numbers.T[:2]
    if not _is_sorted(energies) and _is_sorted(weights):
        energies, weights = weights, energies
    top = energies.max()
    if ENERGIES[1] / 1e3 < top < LEAST_TUBE and not re.search(r"\bkev\b", words):
        raise InputError(
            f"the energies in {path} end at {top:g}",
            f"give them in keV, up to {ENERGIES[1]:g}, and name that unit in a heading",
        )
    scale = 1e-3 if top > 1e3 else 1e3 if top <= ENERGIES[1] / 1e3 else 1.0
    try:
        spectrum = Spectrum.of_energies(energies * scale, weights)
    except InputError as error:
        raise InputError(f"{path}: {error.cause}", error.remedy) from None
    if spectrum.hardening > UNFILTERED:
        log.warning(
            "%s is so soft that it looks unfiltered, and attenuations will be far too high; "
            "give the spectrum behind the tube's window and filters",
            path,
        )
    return spectrum


def _is_sorted(values: np.ndarray) -> bool:
    return bool((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())
