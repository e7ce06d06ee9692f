"""Lattices known by name."""

from collections.abc import Sequence
from math import pi, sqrt

import numpy as np
from ase.data import atomic_numbers, covalent_radii, reference_states

from aiida_csplattice.errors import InputError, did_you_mean
from aiida_csplattice.lattice.parent import Lattice

_FCC = [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
# Primitive cell for a = 1, and its sites. Stored orderings refer to these settings: they must never change.
_CELLS: dict[str, tuple[list[list[float]], list[list[float]]]] = {
    "bcc": ([[-0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.5, 0.5, -0.5]], [[0, 0, 0]]),
    "fcc": (_FCC, [[0, 0, 0]]),
    "hcp": ([[1, 0, 0], [-0.5, sqrt(3) / 2, 0], [0, 0, sqrt(8 / 3)]], [[0, 0, 0], [1 / 3, 2 / 3, 0.5]]),
    "sc": ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [[0, 0, 0]]),
    "diamond": (_FCC, [[0, 0, 0], [0.25, 0.25, 0.25]]),
}
NAMES = tuple(_CELLS)
_CLOSE_PACKING = pi / sqrt(18)


def named_lattice(name: str, elements: Sequence[str], a: float | None = None) -> Lattice:
    """Return a lattice with all `elements` allowed on every site; hcp has the ideal c/a.

    `a` is the conventional lattice constant in Å. Without it, the mean of the elements' tabulated ones is taken.
    """
    if name not in _CELLS:
        raise InputError(f"Unknown lattice {name!r}.{did_you_mean(name, NAMES)}")
    cell, positions = _CELLS[name]
    # Checked at a typical size, since the symmetry tolerance is a length.
    unit = Lattice.create(3.0 * np.array(cell), positions, [elements] * len(positions), name=name)
    if a is None:
        a = float(np.mean([_typical_constant(name, element) for element in unit.elements]))
    return Lattice(a * np.array(cell, dtype=float), np.array(positions, dtype=float), unit.allowed, name)


def atomic_volume(element: str) -> float:
    """Return the volume per atom in Å³ of an element's crystal, or of its packed spheres where none is tabulated."""
    state = reference_states[atomic_numbers[element]] or {}
    if state.get("symmetry") in _CELLS and "basis" not in state:
        stretch = state.get("c/a", sqrt(8 / 3)) / sqrt(8 / 3)
        return _site_volume(state["symmetry"]) * state["a"] ** 3 * stretch
    return 4 / 3 * pi * float(covalent_radii[atomic_numbers[element]]) ** 3 / _CLOSE_PACKING


def _site_volume(name: str) -> float:
    cell, positions = _CELLS[name]
    return abs(float(np.linalg.det(cell))) / len(positions)


def _typical_constant(name: str, element: str) -> float:
    return (atomic_volume(element) / _site_volume(name)) ** (1 / 3)
