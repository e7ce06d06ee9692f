"""What the potential says with no sampling: ground states, the end members' zero, the random alloy, and its errors."""

from collections.abc import Sequence
from functools import reduce
from itertools import compress

import numpy as np
from ase.units import kB

from aiida_csplattice.errors import InputError
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import Posterior, Potential
from aiida_csplattice.search.run import search
from aiida_csplattice.search.settings import MAX_SEARCH_ATOMS, SearchSettings

MEV = 1000.0
BOLTZMANN: float = kB
SCOPE = "Configurational only, on a fixed lattice: no vibrations, no other lattices and no melting."
_WELL_KNOWN = 2e-3  # eV/atom, the error of the random alloy
_TIE = 2e-6  # eV a site and a primitive cell, which makes the smallest of degenerate orderings the ground state


def site_fractions(lattice: Lattice, orderings: Sequence[Ordering]) -> np.ndarray:
    """Return the share of all sites that each element holds, and last that of the vacancies."""
    fractions = element_counts(lattice, orderings) / [[len(ordering.labels)] for ordering in orderings]
    return np.column_stack([fractions, (1 - fractions.sum(axis=1)).round(12)])


def ground_states(potential: Potential, present: np.ndarray, threads: int | None) -> tuple[list[Ordering], Hull]:
    """Return the hull's vertices among small cells that have only `present` labels, and their hull per site."""
    lattice, found = potential.lattice, end_members(potential.lattice)
    absent = [name for n, name in enumerate(lattice.elements) if not present[lattice.element_index == n].any()]
    if lattice.fewest_atoms:
        least = int(element_counts(lattice, found).sum(axis=1).max())
        for sites, window, effort in ((4, 0.02, 0.3), (16, 0.0, 1.5)):
            atoms = min(max(max(sites // len(lattice.active), 2) * lattice.nsites, least), MAX_SEARCH_ATOMS)
            limits = {"max_atoms": atoms, "composition": ",".join(f"{name}=0" for name in absent) or None}
            settings = SearchSettings.parse({"method": "sweep", "window_meV": window, "effort": effort, **limits})
            found = [*found, *search(potential, settings.model_copy(update={"threads": threads})).orderings]
    else:  # a hull per atom does not tell how full the sites are
        sizes = range(1, max(int(np.log(300) / np.log([len(site) for site in lattice.allowed]).sum()), 1) + 1)
        found = [*found, *(ordering for size in sizes for ordering in enumerate_orderings(lattice, size))]
        if (lattice.element_index[np.arange(lattice.nsites), last := [len(s) - 1 for s in lattice.allowed]] < 0).all():
            found.append(Ordering((1, 0, 1, 0, 0, 1), bytes(last)))
    found = [o for o in found if present[np.arange(lattice.nsites), o.array.reshape(-1, lattice.nsites)].all()]
    energies, ties = potential.linearise(found)[0] / lattice.nsites, _TIE * np.array([o.ncells for o in found])
    fractions = site_fractions(lattice, found)
    rows = Hull(fractions, energies + ties).vertices
    rows = np.array(list(compress(rows, Hull(fractions[rows], energies[rows]).margins() > _TIE)))
    return [found[row] for row in rows], Hull(fractions[rows], energies[rows])


def check_determined(potential: Potential, counts: np.ndarray, what: str) -> None:
    """Refuse compositions of which the training data say nothing."""
    if not potential.determines(counts.round(12)).all():
        raise InputError(f"The potential's training data do not determine the energy of {what}. Add data there.")


class Zero:
    """The lowest mixture of end members, from which energies count."""

    def __init__(self, potential: Potential) -> None:
        self.potential, members = potential, end_members(potential.lattice)
        counts, known = element_counts(potential.lattice, members), potential.posterior(members)
        fractions = counts / counts.sum(axis=1, keepdims=True)
        corners = Hull(fractions, known.mean).end_members
        self._hull, self._factor = Hull(fractions[corners], known.mean[corners]), known.factor[corners]

    def energy(self, counts: np.ndarray) -> float:
        """Return the energy in eV of so many atoms of each element."""
        return float(self._hull.energy_at(counts / counts.sum())[0] * counts.sum())

    def posterior(self, orderings: Sequence[Ordering]) -> Posterior:
        """Return the beliefs about formation energies, in eV per primitive cell."""
        known, counts = self.potential.posterior(orderings), element_counts(self.potential.lattice, orderings)
        atoms = self.potential.atom_counts(orderings)
        corners, weights = self._hull.decompose(counts / atoms[:, None])
        weights, scale = np.nan_to_num(weights), atoms / [ordering.ncells for ordering in orderings]
        mean = known.mean - (weights * self._hull.energies[corners]).sum(axis=1)
        factor = known.factor - np.einsum("nc,ncr->nr", weights, self._factor[corners])
        return Posterior(mean * scale, factor * scale[:, None], known.noise * scale)

    def std(self, orderings: Sequence[Ordering]) -> float:
        """Return the error in eV/atom of the mean formation energy of cells that sample one state."""
        known = self.posterior(orderings)
        per_atom = sum(ordering.ncells for ordering in orderings) / self.potential.atom_counts(orderings).sum()
        return float(np.hypot(np.linalg.norm(known.factor.mean(axis=0)), known.noise.mean()) * per_atom)

    def relative_error(self, orderings: Sequence[Ordering], weights: Sequence[float]) -> float:
        """Return the relative error of a difference of energies. By Clausius and Clapeyron, it is also that of the
        temperature of the transition between the two sides."""
        known = self.posterior(orderings)
        spread = np.hypot(np.linalg.norm(weights @ known.factor), weights @ known.noise)
        return min(float(spread / (abs(weights @ known.mean) + 1e-12)), 1.0)


def random_energy(potential: Potential, shares: np.ndarray) -> float:
    """Return the exact mean energy in eV per primitive cell when sites are filled independently by `shares`."""
    terms = potential.terms()
    energy = terms.constant + (terms.points * shares).sum()
    for cluster in terms.clusters:
        chances = (shares[basis, :size] for basis, size in zip(cluster.sites[:, 0], cluster.table.shape, strict=True))
        energy += reduce(lambda table, chance: np.tensordot(chance, table, axes=1), chances, cluster.table)
    for train in terms.trains:
        cores = np.einsum("ns,nsab->nab", shares[train.placements[0, :, 0]], train.cores)
        energy += train.weight * len(train.placements) * reduce(np.matmul, cores)[0, 0]
    return float(energy)


def cautions(potential: Potential, random_std: float) -> list[str]:
    """Say what the error bars lack, or that the disordered alloy needs data."""
    if potential.uncertainty is None:
        return ["This potential has no posterior, so the error bars leave out its own error."]
    if random_std <= _WELL_KNOWN:
        return []
    return [
        f"The potential knows the random alloy only to {MEV * random_std:.1f} meV/atom. Add disordered cells to its "
        "training data: in a campaign, with the key `disordered: 12`."
    ]


def round_step(step: float) -> float:
    """Return the nearest round step of temperature, in K.

    >>> round_step(23.0), round_step(0.04)
    (25.0, 0.1)
    """
    steps = np.outer(10.0 ** np.arange(-1, 5), [1, 2, 2.5, 3, 4, 5, 7.5]).ravel()
    return float(steps[np.abs(np.log(steps / step)).argmin()].round(3))
