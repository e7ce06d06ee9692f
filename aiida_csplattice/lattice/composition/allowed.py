"""Which orderings a lattice allows: those that meet its constraints and fill no two sites that exclude each other."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import Hnf, site_indices


def are_allowed(lattice: Lattice, orderings: Sequence[Ordering]) -> np.ndarray:
    """Return whether each ordering has atoms, meets the lattice's constraints, and respects its exclusions."""
    counts = element_counts(lattice, orderings)
    allowed = (counts @ lattice.constraints.T >= 0).all(axis=1) & counts.any(axis=1)
    if lattice.has_exclusions:
        for index in np.flatnonzero(allowed).tolist():
            ordering = orderings[index]
            filled = lattice.element_index[np.arange(lattice.nsites), ordering.array.reshape(-1, lattice.nsites)] >= 0
            allowed[index] = not filled.ravel()[excluded_pairs(lattice, ordering.hnf)].all(axis=1).any()
    return allowed


@lru_cache(maxsize=4096)
def excluded_pairs(lattice: Lattice, hnf: Hnf) -> np.ndarray:
    """Return (pairs, 2): the indices of the supercell's sites that may not both hold an atom.

    A site that excludes its own periodic image is paired with itself, and so is always vacant.
    """
    pairs = site_indices(hnf, lattice.nsites, lattice.exclusions).reshape(-1, 2)
    return np.unique(np.sort(pairs, axis=1), axis=0)
