"""Plain enumeration of small cells. The sweep in `search` is the way to cover large ones."""

from functools import lru_cache
from itertools import compress

import numpy as np

from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.composition.allowed import are_allowed
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import distinct_supercells


def enumerate_orderings(lattice: Lattice, ncells: int) -> list[Ordering]:
    """Return every allowed ordering whose primitive cell has `ncells` cells of the lattice, canonical and sorted."""
    found = []
    for hnf in distinct_supercells(lattice, ncells):
        orderings = [Ordering(hnf, labels) for labels in labellings(lattice, ncells)]
        if lattice.is_constrained:
            orderings = list(compress(orderings, are_allowed(lattice, orderings)))
        found += [a for a, b in zip(orderings, canonical_many(lattice, orderings), strict=True) if a == b]
    return found


@lru_cache(maxsize=8)
def labellings(lattice: Lattice, ncells: int) -> list[bytes]:
    """Return the labels of `ncells` cells whose composition meets the lattice's constraints, in ascending order."""
    active = [cell * lattice.nsites + basis for cell in range(ncells) for basis in lattice.active]
    shape = [len(lattice.allowed[site % lattice.nsites]) for site in active]
    choices = np.indices(shape, dtype=np.uint8).reshape(len(active), -1) if active else np.empty((0, 1), np.uint8)
    if len(lattice.constraints):
        steps = np.vstack([lattice.constraints.T, np.zeros_like(lattice.constraints[:, 0])])[lattice.element_index]
        sums = np.tile(ncells * np.delete(steps[:, 0], lattice.active, axis=0).sum(axis=0), (choices.shape[1], 1))
        for site, labels in zip(active, choices, strict=True):
            sums += steps[site % lattice.nsites, labels]
        choices = choices[:, (sums >= 0).all(axis=1)]
    rows = np.zeros((choices.shape[1], ncells * lattice.nsites), dtype=np.uint8)
    rows[:, active] = choices.T
    return [row.tobytes() for row in rows]
