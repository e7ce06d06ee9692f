"""Mixing energies: their zero, the exact energy of the random alloy, and their errors."""

from collections.abc import Sequence

import numpy as np

from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.advice import random_alloy_causes
from aiida_csplattice.potentials.base import Posterior, Potential
from aiida_csplattice.potentials.long_range.infinite import random_term_energy

#: In eV/atom. An error of the random alloy's energy below this moves a transition by some 20 K, and needs no remark.
_WELL_KNOWN = 2e-3


class EndMemberZero:
    """The lowest mixture of a potential's end members, from which mixing energies count.

    An end member such as Y2O3 on the fluorite lattice has many orderings. The lowest among the `ground_states` counts.
    """

    def __init__(self, potential: Potential, ground_states: Sequence[Ordering] = ()) -> None:
        members = end_members(potential.lattice)
        members = [*members, *_of_same_composition(potential.lattice, ground_states, members)]
        counts = element_counts(potential.lattice, members)
        fractions = counts / counts.sum(axis=1, keepdims=True)
        known = potential.posterior(members)
        corners = Hull(fractions, known.mean).end_members
        self.potential = potential
        self._hull = Hull(fractions[corners], known.mean[corners])
        self._factor = known.factor[corners]

    def energy(self, counts: np.ndarray) -> float:
        """Return the energy in eV of so many atoms of each element, as a mixture of end members."""
        return float(self._hull.energy_at(counts / counts.sum())[0] * counts.sum())

    def posterior(self, orderings: Sequence[Ordering]) -> Posterior:
        """Return the beliefs about the orderings' mixing energies, in eV per primitive cell."""
        known = self.potential.posterior(orderings)
        atoms = self.potential.atom_counts(orderings)
        corners, weights = self._hull.decompose(element_counts(self.potential.lattice, orderings) / atoms[:, None])
        weights = np.nan_to_num(weights)
        mean = known.mean - (weights * self._hull.energies[corners]).sum(axis=1)
        factor = known.factor - np.einsum("nc,ncr->nr", weights, self._factor[corners])
        atoms_per_cell = atoms / [ordering.ncells for ordering in orderings]
        noise = np.hypot(known.noise, known.margin)  # these serve for error bars, and not for draws
        return Posterior(mean * atoms_per_cell, factor * atoms_per_cell[:, None], noise * atoms_per_cell)

    def std(self, orderings: Sequence[Ordering]) -> float:
        """Return the error in eV/atom of the mean mixing energy of cells that sample one state."""
        known = self.posterior(orderings)
        per_cell = np.hypot(np.linalg.norm(known.factor.mean(axis=0)), known.noise.mean())
        ncells = sum(ordering.ncells for ordering in orderings)
        return float(per_cell * ncells / self.potential.atom_counts(orderings).sum())


def _of_same_composition(
    lattice: Lattice, orderings: Sequence[Ordering], members: Sequence[Ordering]
) -> list[Ordering]:
    """Return the orderings that have the same atoms per primitive cell as some member, and are no member."""

    def per_cell(ordering: Ordering) -> tuple[float, ...]:
        return tuple((element_counts(lattice, [ordering])[0] / ordering.ncells).round(9))

    compositions = {per_cell(member) for member in members}
    return [ordering for ordering in orderings if ordering not in members and per_cell(ordering) in compositions]


def random_energy(potential: Potential, shares: np.ndarray) -> float:
    """Return the exact mean energy in eV per primitive cell when sites are filled independently.

    ``shares[basis, label]`` is the chance that a site holds a species.
    """
    terms = potential.terms()
    energy = terms.constant + (terms.points * shares).sum()
    for cluster in terms.clusters:
        table = cluster.table
        for basis in cluster.sites[:, 0]:
            table = np.tensordot(shares[basis, : len(table)], table, axes=1)
        energy += table
    for train in terms.trains:
        mean_cores = np.einsum("ns,nsab->nab", shares[train.placements[0, :, 0]], train.cores)
        product = mean_cores[0]
        for core in mean_cores[1:]:
            product = product @ core
        energy += train.weight * len(train.placements) * product[0, 0]
    energy += sum(random_term_energy(potential.lattice, term, shares) for term in terms.long_range)
    return float(energy)


def random_alloy_cautions(potential: Potential, std: float, amounts: np.ndarray | None = None) -> list[str]:
    """Say what the error bars lack, or why the random alloy, whose error in eV/atom is `std`, is known badly.

    The alloy has these `amounts` of each element. Without them, the advice is for every composition.
    """
    if potential.uncertainty is None:
        return ["This potential has no posterior, so the error bars leave out its own error."]
    if std <= _WELL_KNOWN:
        return []
    advice = " ".join(cause.advice for cause in random_alloy_causes(potential, amounts))
    return [f"The potential knows the random alloy only to {1000 * std:.1f} meV/atom. {advice}"]
