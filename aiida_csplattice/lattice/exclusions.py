"""Find the sites that are too close together to both hold an atom."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from aiida_csplattice.composition_text import VACANCY
from aiida_csplattice.errors import InputError

#: Atoms cannot be closer than this share of the sum of their covalent radii. The U-O bond of uranyl is at 0.67.
_OVERLAP = 0.65
#: In Å. Only a bond of hydrogen to another element is shorter in a crystal.
SHORTEST_BOND = 1.05
#: In Å. It bounds the number of pairs.
_LONGEST_EXCLUSION = 10.0


def find_exclusions(
    cell: np.ndarray, positions: np.ndarray, allowed: Sequence[tuple[str, ...]], least: float | None, *, flat: bool
) -> np.ndarray:
    """Return the pairs of sites that may be vacant, and are closer than `least` Å or than their atoms can be."""
    if least is not None and not 0 <= least <= _LONGEST_EXCLUSION:
        raise InputError(f"min_distance is in Å, from 0 to {_LONGEST_EXCLUSION:g}.")
    optional = [basis for basis, site in enumerate(allowed) if VACANCY in site and len(site) > 1]
    if not optional:
        return exclusions_from_rows([])
    limits = _least_distances([allowed[basis][:-1] for basis in optional])
    if least is not None:
        limits = np.full_like(limits, least)
    reach = np.ceil(limits.max() * np.linalg.norm(np.linalg.inv(cell), axis=0)).astype(int) + 1
    offsets, rows = positions[optional] - positions[optional, None], []
    for shift in product(*(range(-n, n + 1) for n in reach * [1, 1, not flat])):
        is_close = np.linalg.norm((offsets + shift) @ cell, axis=-1).round(6) < limits
        for first, second in np.take(optional, np.argwhere(is_close)).tolist():
            if (second, *shift) > (first, 0, 0, 0):  # each pair once
                rows.append((first, second, *shift))
    return exclusions_from_rows(sorted(rows))


def exclusions_from_rows(rows: Sequence[Sequence[int]]) -> np.ndarray:
    """Return pairs of sites (count, 2, 4) from their stored form: a basis site, another, and that one's cell."""
    pairs = [[(first, 0, 0, 0), other] for first, *other in rows]
    return np.array(pairs, dtype=np.int64).reshape(len(pairs), 2, 4)


def _least_distances(elements: Sequence[tuple[str, ...]]) -> np.ndarray:
    """For each two sites, the least distance in Å between the smallest of their elements."""
    radii = np.array([min(covalent_radii[atomic_numbers[name]] for name in site) for site in elements])
    has_hydrogen = np.array(["H" in site for site in elements])
    shortest_bonds = SHORTEST_BOND * np.equal.outer(has_hydrogen, has_hydrogen)
    return np.maximum(_OVERLAP * (radii[:, None] + radii), shortest_bonds)
