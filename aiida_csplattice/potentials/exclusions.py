"""Sites that exclude each other, as pair energies that a search or Monte Carlo adds to a potential."""

import numpy as np

from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.terms import Cluster


def exclusion_penalties(lattice: Lattice, energy: float) -> tuple[Cluster, ...]:
    """Return a cluster for each pair of sites that exclude each other. It has `energy` when both hold an atom."""
    is_atom = [lattice.element_index[basis, : len(species)] >= 0 for basis, species in enumerate(lattice.allowed)]
    return tuple(
        Cluster(pair, energy * np.outer(is_atom[pair[0, 0]], is_atom[pair[1, 0]])) for pair in lattice.exclusions
    )
