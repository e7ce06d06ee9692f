"""Random alloys whose hull is known by brute force."""

from dataclasses import dataclass

import numpy as np

from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import shell_radii
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from support.loop import replay


@dataclass(frozen=True)
class Table:
    """The energies of whole cells. An ordering that is missing fails to relax."""

    lattice: Lattice
    energies: dict[Ordering, float]

    def relax(self, start):
        return replay(self.energies.get)(start)

    def hull(self, composition=None, max_atoms=np.inf):
        counts = element_counts(self.lattice, list(self.energies))
        inside = CompositionWindow.parse(composition, self.lattice).contains(counts) & (counts.sum(axis=1) <= max_atoms)
        return Hull.from_cells(counts[inside], np.array(list(self.energies.values()))[inside])


def random_expansion(lattice, seed, reach=(1.8, 1.2)):
    """Random interactions that weaken with order and size. `reach` is in nearest-neighbour distances."""
    rng, nearest = np.random.default_rng(seed), shell_radii(lattice, 1)[0]
    space = ClusterSpace.from_cutoffs(lattice, [nearest * factor for factor in reach])
    coefficients = np.zeros(space.size)
    coefficients[0] = -4.0
    for orbit, columns in space.blocks():
        if orbit.order > 1:
            strength = 0.04 * 0.3 ** (orbit.order - 2) * (orbit.edges.mean() / nearest) ** -3
            coefficients[columns] = rng.normal(size=orbit.size) * strength / np.sqrt(len(orbit.clusters))
        if orbit.order == 2 and orbit.edges.mean() < 1.01 * nearest:
            # Unlike nearest neighbours attract, so that there are ordered phases to find.
            like = np.einsum("pab,ab->p", orbit.tables, np.eye(*orbit.shape))
            coefficients[columns] += 0.02 * like / np.sqrt(len(orbit.clusters))
    return ClusterExpansion(space, coefficients)


def random_table(lattice, seed, *, ncells, noise=0.0, **options):
    """Every ordering to `ncells`. The `noise` in eV per primitive cell is skewed downwards, as relaxation is."""
    orderings = [o for size in range(1, ncells + 1) for o in enumerate_orderings(lattice, size)]
    rng, sizes = np.random.default_rng(seed), np.array([o.ncells for o in orderings])
    errors = noise * (rng.normal(size=len(sizes)) - rng.exponential(size=len(sizes))) * sizes * (sizes > 1)
    energies = random_expansion(lattice, seed, **options).energies(orderings) + errors
    return Table(lattice, dict(zip(orderings, energies.tolist(), strict=True)))
