"""Refuse a cell, positions or species that make no lattice."""

from collections.abc import Iterable, Sequence

import numpy as np
from ase.data import chemical_symbols
from ase.geometry import get_distances
from numpy.typing import ArrayLike

from aiida_csplattice.composition_text import VACANCY
from aiida_csplattice.errors import InputError

MAX_ELEMENTS = 12
MAX_SITES = 200  # of the primitive cell
MAX_GIVEN_SITES = 2000  # before reduction to the primitive cell
_COINCIDENT = 0.05  # Å between two sites that are really one


def check_site_count(count: int, limit: int) -> None:
    """Refuse more sites than the limit."""
    if count > limit:
        raise InputError(f"The lattice has {count} sites in its cell; the limit is {limit}.")


def checked_sites(
    cell: ArrayLike, positions: ArrayLike, allowed: Sequence[Iterable[str]], *, limit: int
) -> tuple[np.ndarray, np.ndarray, tuple[tuple[str, ...], ...]]:
    """Return the cell and the positions as arrays, and each site's species in alphabetical order, the vacancy last."""
    check_site_count(len(allowed), limit)
    species = _checked_species(allowed)
    try:
        vectors = np.array(cell, dtype=float).reshape(3, 3)
        sites = np.array(positions, dtype=float).reshape(len(allowed), 3)
    except ValueError:
        raise InputError("A lattice needs three cell vectors, and three coordinates for each site.") from None
    if not (np.isfinite(vectors).all() and np.isfinite(sites).all()):
        raise InputError("The lattice's cell or positions hold a value that is not a finite number.")
    if abs(np.linalg.det(vectors)) <= 1e-4 * np.linalg.norm(vectors, axis=1).prod():
        raise InputError("The lattice's cell has no volume: its vectors lie in one plane.")
    if len(sites) <= MAX_SITES:
        distances = get_distances(sites @ vectors, cell=vectors, pbc=True)[1]
        for first, second in np.argwhere(np.triu(distances < _COINCIDENT, k=1))[:1]:
            raise InputError(f"Sites {first + 1} and {second + 1} of the lattice coincide.")
    return vectors, sites, species


def _checked_species(allowed: Sequence[Iterable[str]]) -> tuple[tuple[str, ...], ...]:
    species = tuple(tuple(sorted(set(site), key=lambda name: (name == VACANCY, name))) for site in allowed)
    elements = {name for site in species for name in site} - {VACANCY}
    for name in sorted(elements - set(chemical_symbols[1:]))[:1]:
        raise InputError(f"Unknown element {name!r}.")
    if not elements or not all(species):
        raise InputError("The lattice needs at least one element, and a species for every site.")
    if len(elements) > MAX_ELEMENTS:
        raise InputError(f"The lattice has {len(elements)} elements; the limit is {MAX_ELEMENTS}.")
    return species
