"""Random potentials and data, and slow, obvious ways to evaluate them."""

from functools import reduce

import numpy as np

from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.sites import shell_radii, transform_sites
from aiida_csplattice.lattice.supercells import hnf_matrix, site_indices, supercell_sites
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.potentials.low_rank.model import LowRankPotential
from aiida_csplattice.potentials.low_rank.trains import neighbourhood_paths, symmetric_train
from support.lattices import from_sites, random_ordering


def random_expansion(lattice, rng, shells=(3, 2)):
    """Interactions that weaken with size, to the given shell for pairs, triplets and so on."""
    radii = shell_radii(lattice, max(shells, default=1))
    space = ClusterSpace.from_cutoffs(lattice, [radii[shell - 1] for shell in shells])
    parameters = rng.normal(size=space.size)
    parameters[0] -= 8
    for orbit, columns in space.blocks():
        if orbit.order > 1:
            parameters[columns] *= 0.01 * 0.2 ** (orbit.order - 2) * (radii[0] / orbit.diameter) ** 3
    return ClusterExpansion(space, parameters)


def random_low_rank(lattice, rng, rank=2, width=0.3, scale=0.1):
    trains = []
    for sites in neighbourhood_paths(lattice, 1):
        cores = np.eye(rank) + width * rng.normal(size=(len(sites), lattice.element_index.shape[1], rank, rank))
        trains.append(symmetric_train(lattice, sites, cores, scale))
    points = random_expansion(lattice, rng, ())
    return LowRankPotential(tuple(trains), points, points.parameters)


def random_orderings(lattice, rng, count, sizes=(2, 10)):
    """Random cells, none of them empty."""
    found = [random_ordering(lattice, rng, int(rng.integers(*sizes))) for _ in range(count)]
    return [ordering for ordering, atoms in zip(found, element_counts(lattice, found), strict=True) if atoms.any()]


def training_orderings(lattice, rng, count):
    return end_members(lattice) + random_orderings(lattice, rng, count)


def noisy(potential, orderings, rng, noise=0.002):
    """The potential's energies with `noise` eV per primitive cell."""
    return potential.energies(orderings) + noise * rng.normal(size=len(orderings)) * [o.ncells for o in orderings]


def errors_per_atom(potential, truth, orderings):
    return (potential.energies(orderings) - truth.energies(orderings)) / truth.atom_counts(orderings)


def energy_from_terms(lattice, terms, ordering):
    """The energy of a cell as the documentation of `Terms` defines it."""
    labels, nsites = ordering.array, lattice.nsites
    energy = terms.constant * ordering.ncells + sum(terms.points[n % nsites, label] for n, label in enumerate(labels))
    for cluster in terms.clusters:
        energy += sum(cluster.table[tuple(row)] for row in labels[site_indices(ordering.hnf, nsites, cluster.sites)])
    for train in terms.trains:
        for row in labels[site_indices(ordering.hnf, nsites, train.placements)].reshape(-1, len(train.cores)):
            energy += train.weight * reduce(np.matmul, train.cores[np.arange(len(row)), row])[0, 0]
    return energy


def other_settings(lattice, ordering, rng):
    """The same crystal under every operation of the lattice, each time moved at random."""
    images = transform_sites(lattice, supercell_sites(ordering.hnf, lattice.nsites))
    return [
        from_sites(lattice, hnf_matrix(ordering.hnf) @ rotation.T, sites + np.append(0, shift), ordering.array)
        for rotation, sites, shift in zip(
            lattice.symmetry.rotations, images, rng.integers(5, size=(len(images), 3)), strict=True
        )
    ]
