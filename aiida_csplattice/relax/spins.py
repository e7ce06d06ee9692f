"""The magnetic moments that a relaxation starts from."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from ase import Atoms

from aiida_csplattice.relax.chemistry import SEED_MOMENT, Chemistry
from aiida_csplattice.relax.settings import SpinSettings

# In Bohr magnetons, and above the moments in the metals: a start that is too low tends to fall to zero.
STARTING_MOMENTS = {
    "Cr": 3.0, "Mn": 4.0, "Fe": 3.5, "Co": 2.5, "Ni": 1.5,
    "Ce": 1.5, "Pr": 2.5, "Nd": 3.5, "Pm": 4.5, "Sm": 5.5, "Eu": 7.0, "Gd": 7.5,
    "Tb": 6.5, "Dy": 5.5, "Ho": 4.5, "Er": 3.5, "Tm": 2.5,
}  # fmt: skip
# Å over which a neighbour's say in an antiferromagnetic start falls by 1/e: nearest neighbours decide.
_COUPLING_LENGTH = 0.2
_METAL = Chemistry()


def starting_moments(settings: SpinSettings, atoms: Atoms, chemistry: Chemistry = _METAL) -> list[list[float]]:
    """Return one moment per atom for each spin state, without the states that coincide in this cell."""
    distinct: list[list[float]] = []
    for state, of_ions in product(settings.spin_states, chemistry.ionic_moments(Counter(atoms.symbols))):
        by_element = _by_element(settings, state, of_ions)
        moments = np.array([by_element.get(symbol, 0.0) for symbol in atoms.symbols])
        if state == "antiferro":
            moments = _alternate(atoms, moments)
        if moments.tolist() not in distinct and (-moments).tolist() not in distinct:
            distinct.append(moments.tolist())
    return distinct


def is_magnetic(settings: SpinSettings, elements: Sequence[str], chemistry: Chemistry = _METAL) -> bool:
    """Tell whether any spin state gives a moment to any of the elements, in any member of the campaign."""
    of_ions = {element: SEED_MOMENT * (element in chemistry.magnetic) for element in chemistry.charges}
    states = [_by_element(settings, state, of_ions) for state in settings.spin_states]
    return any(moments.get(element) for moments in states for element in elements)


def _by_element(
    settings: SpinSettings, state: str | Mapping[str, float], of_ions: Mapping[str, float]
) -> dict[str, float]:
    """Return the moments of one spin state. The user's come before the ions', and those before the metals'."""
    if state == "none":
        return {}
    of_state = {} if isinstance(state, str) else state
    return {**STARTING_MOMENTS, **of_ions, **settings.magmoms, **of_state}


def _alternate(atoms: Atoms, moments: np.ndarray) -> np.ndarray:
    """Turn each moment against its neighbours', taking next the atom on which those already set agree most."""
    magnetic = np.flatnonzero(moments)
    if len(magnetic) < 2:
        return moments
    coupling = np.exp(-atoms[magnetic].get_all_distances(mic=True) / _COUPLING_LENGTH)
    signs = np.zeros(len(magnetic))
    for _ in magnetic:
        field = coupling @ signs
        index = np.argmax(np.where(signs == 0, np.abs(field), -1.0))
        signs[index] = -1.0 if field[index] > 0 else 1.0
    alternating = moments.copy()
    alternating[magnetic] = signs * np.abs(moments[magnetic])
    return alternating
