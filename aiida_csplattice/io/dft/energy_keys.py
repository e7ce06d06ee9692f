"""The names under which a structure carries its energy and the settings that it was computed with."""

from typing import Any

import numpy as np
from ase import Atoms

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.settings import checked_settings
from aiida_csplattice.io.text import parse_json, parse_number

#: Names of a cell's energy in eV, in any case. The first that is present counts.
ENERGY_KEYS = ("energy", "energy_ev", "total_energy", "totenergy", "dft_energy", "ref_energy", "free_energy")
#: Keys that repeat an energy which no calculation gave for that very structure, and what it is instead.
PREDICTED, AFTER_RELAXATION = "predicted_energy", "energy_after_relaxation"
BORROWED = {PREDICTED: "a potential's prediction", AFTER_RELAXATION: "that of the structure that it relaxed to"}
#: The energy of point charges, by which `order` ranks cells. It is never taken for the structure's own.
COULOMB_ENERGY = "coulomb_energy"
SCALE = "energy_scale"


def energy_of(atoms: Atoms) -> float | None:
    """Return the cell's energy among the structure's named values."""
    values = atoms.info if "energy" in atoms.info else {k.lower(): v for k, v in atoms.info.items()} | atoms.info
    for key in ENERGY_KEYS:
        if (value := values.get(key)) is not None and not np.array_equal(value, values.get(COULOMB_ENERGY, np.nan)):
            if isinstance(value, np.ndarray) and value.size != 1:
                raise InputError(f"{key} is {value.size} numbers. Use a decimal point, and no separator for thousands.")
            return float(value) if isinstance(value, float) else parse_number(str(np.ravel(value)[0]))
    return None


def settings_of(atoms: Atoms) -> dict[str, Any] | None:
    """Return the settings that a campaign's own files carry on each frame."""
    if (scale := atoms.info.get(SCALE)) is None:
        return None
    return checked_settings(parse_json(scale, SCALE) if isinstance(scale, str) else scale)
