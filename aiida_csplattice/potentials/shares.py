"""The composition of an ordering, as the shares of the sites that have a choice of species."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice


def active_sublattices(lattice: Lattice) -> list[tuple[str, ...]]:
    """Return each distinct choice of species that the lattice's sites have, in the order of the sites."""
    return list(dict.fromkeys(lattice.allowed[basis] for basis in lattice.active))


def species_shares(lattice: Lattice, orderings: Sequence[Ordering]) -> list[np.ndarray]:
    """Return, for each of the `active_sublattices`, the share of its sites that each species has in each ordering."""
    ncells = np.array([ordering.ncells for ordering in orderings], dtype=np.int64)
    labels = np.frombuffer(b"".join(o.labels for o in orderings), dtype=np.uint8).reshape(-1, lattice.nsites)
    owner = np.repeat(np.arange(len(orderings)), ncells)[:, None]
    shares = []
    for species in active_sublattices(lattice):
        members, size = [site == species for site in lattice.allowed], len(species)
        counts = np.bincount((owner * size + labels[:, members]).ravel(), minlength=len(orderings) * size)
        shares.append(counts.reshape(-1, size) / (ncells[:, None] * sum(members)))
    return shares


def mixings(lattice: Lattice, orderings: Sequence[Ordering]) -> np.ndarray:
    """Return ``4 x_a x_b`` for each ordering and each two species of one sublattice."""
    columns = [
        4 * shares[:, a] * shares[:, b]
        for shares in species_shares(lattice, orderings)
        for a, b in combinations(range(shares.shape[1]), 2)
    ]
    return np.column_stack(columns) if columns else np.zeros((len(orderings), 0))
