"""Ising models, their exact solutions, and exact sums over small cells."""

import numpy as np
from ase.units import kB
from scipy.integrate import quad

from aiida_csplattice.lattice.composition.allowed import are_allowed
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import shell_radii
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion

J = 0.02  # eV
KELVIN = J / kB
CRITICAL = {"square": 2.269185, "layers": 2.269185, "sc": 4.511523, "bcc": 6.35435}


def ising(name, coupling):
    """H = -coupling * sum of s s' over nearest neighbours. "layers" are squares that do not interact."""
    if name in ("square", "layers"):
        geometry, height = ("sheet", 15) if name == "square" else ("bulk", 4)
        lattice = Lattice.create(np.diag([2.5, 2.5, height]), [[0, 0, 0.5]], [["Cu", "Zn"]], geometry=geometry)
    else:
        lattice = named_lattice(name, ["Cu", "Zn"], 3.0)
    space = ClusterSpace.from_cutoffs(lattice, shell_radii(lattice, 1))
    return ClusterExpansion(space, np.array([-3.0, 0.4, -coupling]))


def onsager(kelvin):
    """The square lattice's free energy in eV a site."""
    twice = 2 * KELVIN / kelvin
    modulus = 2 * np.sinh(twice) / np.cosh(twice) ** 2
    rest = quad(lambda angle: np.log((1 + np.sqrt(1 - (modulus * np.sin(angle)) ** 2)) / 2), 0, np.pi)[0]
    return -kB * kelvin * (np.log(2 * np.cosh(twice)) + rest / (2 * np.pi))


def yang(kelvin):
    """The solubility on the square lattice."""
    return (1 - max(1 - np.sinh(2 * KELVIN / kelvin) ** -4, 0) ** 0.125) / 2


def every_state(lattice, hnf, counts=None):
    """All allowed orderings of a supercell, or those with these atom counts."""
    shape = [len(site) for site in lattice.allowed] * (hnf[0] * hnf[2] * hnf[5])
    rows = np.array(np.unravel_index(np.arange(np.prod(shape)), shape), dtype=np.uint8).T
    if counts is not None:
        elements = lattice.element_index[np.arange(len(shape)) % lattice.nsites, rows]
        rows = rows[np.all([(elements == n).sum(axis=1) == count for n, count in enumerate(counts)], axis=0)]
    states = [Ordering(hnf, row.tobytes()) for row in rows]
    allowed = are_allowed(lattice, states) | ~element_counts(lattice, states).any(axis=1)
    return [state for state, keep in zip(states, allowed, strict=True) if keep]


def boltzmann(actions):
    """The weights of exp(-actions), and -ln Z."""
    weights = np.exp(actions.min() - actions)
    return weights / weights.sum(), actions.min() - np.log(weights.sum())
