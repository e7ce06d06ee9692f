"""A few unlike lattices, to run the same test over."""

import numpy as np

from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import distinct_supercells, hermite, wrap_sites

_FCC = np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
_ROCK_SALT = [[0, 0, 0], [0.5, 0.5, 0.5]]

LATTICES = {
    "bcc": named_lattice("bcc", ["Mo", "Ta", "W"], 3.2),
    "fcc": named_lattice("fcc", ["Au", "Cu"], 3.9),
    "hcp": named_lattice("hcp", ["Ti", "Zr"], 3.1),
    "carbide": Lattice.create(4.4 * _FCC, _ROCK_SALT, [["Ti", "Nb"], ["C", "Va"]]),
    "oxide": Lattice.create(4.2 * _FCC, _ROCK_SALT, [["Mg", "Ni", "Va"], ["O"]]),
}


def from_sites(lattice, matrix, sites, labels):
    """The ordering with any integer supercell `matrix`, and the label of each (basis, i, j, k) in it."""
    hnf = hermite(matrix)
    indices = wrap_sites(hnf, lattice.nsites, sites)
    assert sorted(indices) == list(range(hnf[0] * hnf[2] * hnf[5] * lattice.nsites))
    return Ordering(hnf, labels[np.argsort(indices)].tobytes())


def random_ordering(lattice, rng, ncells):
    """Random labels on a random supercell; not canonical."""
    supercells = distinct_supercells(lattice, ncells)
    labels = rng.integers([len(site) for site in lattice.allowed * ncells])
    return Ordering(supercells[rng.integers(len(supercells))], labels.astype(np.uint8).tobytes())
