"""Warren-Cowley short-range order, shell by shell.

For species a and b in one shell, alpha = 1 - N_ab / R_ab. N_ab is the number of a-b pairs, and R_ab their number if
each site were filled at random by its occupancies. It is 0 in the random alloy, and negative where a and b attract.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from aiida_csplattice.lattice.composition.occupancies import Occupancies
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.sites import SAME_DISTANCE, cartesian, sites_within
from aiida_csplattice.lattice.supercells import site_indices


@dataclass(frozen=True, eq=False)
class Shell:
    """All `pairs` (count, 2, 4) of mixing sites at one `distance` in Å. Each is listed from both its ends."""

    distance: float
    pairs: np.ndarray
    neighbours: float  #: of a mixing site, on average


@dataclass(frozen=True)
class PairOrder:
    """The Warren-Cowley parameter `alpha` of a `pair` such as ``Au-Cu``, in a `shell` that counts from 1."""

    shell: int
    distance_A: float
    neighbours: float
    pair: str
    alpha: float


def shells_within(occupancies: Occupancies, radius: float) -> list[Shell]:
    """Return the shells of the mixing sites up to `radius` Å, nearest first."""
    lattice, mixing = occupancies.lattice, occupancies.mixing
    pairs = []
    for basis in np.flatnonzero(mixing).tolist():
        others = sites_within(lattice, basis, radius)[1:]
        others = others[mixing[others[:, 0]]]
        pairs.append(np.stack(np.broadcast_arrays([basis, 0, 0, 0], others), axis=1))
    found = np.concatenate(pairs)
    distances = np.linalg.norm(np.diff(cartesian(lattice, found), axis=1)[:, 0], axis=1)
    order = np.argsort(distances, kind="stable")
    starts = np.flatnonzero(np.diff(distances[order]) > SAME_DISTANCE) + 1
    return [
        Shell(float(distances[rows[0]]), found[rows], float(len(rows) / mixing.sum()))
        for rows in np.split(order, starts)
        if len(rows)
    ]


def first_shells(occupancies: Occupancies, count: int, neighbours: float = 0) -> list[Shell]:
    """Return the nearest `count` shells, or more until they hold so many `neighbours` of a site."""
    lattice = occupancies.lattice
    radius = (lattice.volume / lattice.nsites) ** (1 / 3) if lattice.pbc[2] else 1.0
    while True:
        radius *= 1.4
        shells = shells_within(occupancies, radius)
        reached = np.cumsum([shell.neighbours for shell in shells])
        needed = max(count, int(np.searchsorted(reached, neighbours - 1e-9)) + 1)
        if len(shells) >= needed:
            return shells[:needed]


def random_pairs(occupancies: Occupancies, shell: Shell) -> np.ndarray:
    """Return (species, species): the pairs of a shell in a primitive cell of the random alloy."""
    chances = species_shares(occupancies)
    return chances[shell.pairs[:, 0, 0]].T @ chances[shell.pairs[:, 1, 0]]


def species_shares(occupancies: Occupancies) -> np.ndarray:
    """Return the shares as (basis, species), in the order of ``occupancies.species``."""
    lattice = occupancies.lattice
    shares = np.zeros((lattice.nsites, len(occupancies.species)))
    np.add.at(shares, (np.arange(lattice.nsites)[:, None], lattice.element_index), occupancies.shares)
    return shares


def warren_cowley(occupancies: Occupancies, ordering: Ordering, shells: Sequence[Shell]) -> list[PairOrder]:
    """Return the parameter of each two unlike species that can meet in each shell."""
    lattice, names = occupancies.lattice, occupancies.species
    bases = np.arange(len(ordering.labels)) % lattice.nsites
    species = lattice.element_index[bases, ordering.array] % len(names)  # a vacancy, -1, becomes the last
    rows = []
    for number, shell in enumerate(shells, start=1):
        ends = species[site_indices(ordering.hnf, lattice.nsites, shell.pairs)].reshape(-1, 2)
        counts = np.bincount(ends @ [len(names), 1], minlength=len(names) ** 2).reshape(len(names), -1)
        expected = ordering.ncells * random_pairs(occupancies, shell)
        for a, b in combinations(range(len(names)), 2):
            if expected[a, b] > 0:
                alpha = round(float(1 - counts[a, b] / expected[a, b]), 10) + 0.0
                rows.append(PairOrder(number, shell.distance, shell.neighbours, f"{names[a]}-{names[b]}", alpha))
    return rows
