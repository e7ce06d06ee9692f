"""Ising models, their exact solutions, and exact sums over small cells."""

import numpy as np
from ase.units import kB
from scipy.integrate import quad

from aiida_csplattice.cells.short_range import first_shells
from aiida_csplattice.lattice.composition.allowed import are_allowed
from aiida_csplattice.lattice.composition.occupancies import Occupancies
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import shell_radii
from aiida_csplattice.lattice.supercells import site_indices
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from support.lattices import random_ordering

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


def pair_model(lattice, energies, points=None):
    """The potential with these `energies` (species, species) for nearest neighbours, and `points` for each atom."""
    rng = np.random.default_rng(0)
    space = ClusterSpace.from_cutoffs(lattice, shell_radii(lattice, 1))
    orderings = [random_ordering(lattice, rng, 12) for _ in range(200)]
    is_allowed = np.arange(lattice.element_index.shape[1]) < [[len(site)] for site in lattice.allowed]
    (shell,) = first_shells(Occupancies.from_shares(lattice, is_allowed.astype(float)), 1)
    totals = []
    for ordering in orderings:
        ends = ordering.array[site_indices(ordering.hnf, lattice.nsites, shell.pairs)].reshape(-1, 2)
        active = ordering.array.reshape(-1, lattice.nsites)[:, lattice.active]
        of_points = 0.0 if points is None else np.take(points, active).sum()
        totals.append((np.asarray(energies)[ends[:, 0], ends[:, 1]].sum() / 2 + of_points) / ordering.ncells)
    features = ClusterExpansion(space, np.zeros(space.size)).linearise(orderings)[1]
    return ClusterExpansion(space, np.linalg.lstsq(features, totals, rcond=None)[0])


def cubic_solubility(kelvin):
    """On the simple cubic lattice above 0.75 Tc, from the magnetisation of Talapov and Blöte (1996)."""
    t = 1 - kelvin / (CRITICAL["sc"] * KELVIN)
    return (1 - t**0.32694109 * (1.6919045 - 0.34357731 * t**0.50842026 - 0.42572366 * t)) / 2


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
