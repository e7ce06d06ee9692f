"""The potential's own ground states, which every ordered phase at low temperature begins from."""

import numpy as np

from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import VACANCY, Lattice
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.potentials.properties.warm import WarmPotential
from aiida_csplattice.search.run import search
from aiida_csplattice.search.settings import MAX_SEARCH_ATOMS, SearchSettings
from aiida_csplattice.thermo.sampling.sites import MixingSites
from aiida_csplattice.thermo.units import BOLTZMANN

#: Each sweep has a number of sites of the largest sublattice, a window in meV/atom, and an effort in nominal seconds.
#: The first has a window so that the smallest of several degenerate orderings is among those found.
_SWEEPS = ((4, 0.02, 0.3), (16, 0.0, 3.0))
#: Where every site may be vacant, a hull per atom cannot be searched, and about so many fillings are listed instead.
_LISTED_FILLINGS = 5000
#: In eV a site and a primitive cell. This penalty makes the smallest of degenerate orderings the ground state.
_TIE = 2e-6
#: E - TS is searched at these temperatures. A crystal that is stable only between them is left to Monte Carlo to find.
_WARM_KELVINS = (600.0, 1800.0)


def ground_states(
    potential: Potential, sites: MixingSites, threads: int | None, entropy: ClusterExpansion | None = None
) -> list[Ordering]:
    """Return the vertices of the hull of the small cells that have only the species present.

    The corners of the composition range come first, and then the others from the deepest to the shallowest. After
    them come the crystals that only a vibrational `entropy` puts on the hull.
    """
    found = _on_hull(potential, sites, threads)
    if entropy is not None:
        for kelvin in _WARM_KELVINS:
            found += _on_hull(WarmPotential.of(potential, entropy, BOLTZMANN * kelvin), sites, threads)
    return list(dict.fromkeys(found))


def _on_hull(potential: Potential, sites: MixingSites, threads: int | None) -> list[Ordering]:
    lattice = potential.lattice
    found = [
        *end_members(lattice),
        *(_searched(potential, sites, threads) if lattice.fewest_atoms else _listed(lattice)),
    ]
    every_basis = np.arange(lattice.nsites)
    found = [each for each in found if sites.present[every_basis, each.array.reshape(-1, lattice.nsites)].all()]
    if not found:
        return []

    fractions = species_fractions(sites, found)
    energies = potential.linearise(found)[0] / sites.count
    penalties = _TIE * np.array([ordering.ncells for ordering in found])
    rows = Hull(fractions, energies + penalties).vertices
    hull = Hull(fractions[rows], energies[rows])
    margins = hull.margins()
    ranked = [vertex for vertex in np.argsort(-margins, kind="stable") if margins[vertex] > _TIE]
    return [found[rows[hull.vertices[vertex]]] for vertex in ranked]


def species_fractions(sites: MixingSites, orderings: list[Ordering]) -> np.ndarray:
    """Return (orderings, species): each species' share of the mixing sites."""
    fractions = []
    for ordering in orderings:
        labels = sites.own_labels(ordering.array.reshape(ordering.ncells, -1)).reshape(ordering.ncells, -1)
        species = sites.species_of[np.arange(sites.count), labels]
        fractions.append(np.bincount(species.ravel(), minlength=len(sites.species)) / species.size)
    return np.array(fractions)


def _searched(potential: Potential, sites: MixingSites, threads: int | None) -> list[Ordering]:
    lattice = potential.lattice
    absent = [name for n, name in enumerate(lattice.elements) if not sites.present[lattice.element_index == n].any()]
    limits = ",".join(f"{name}=0" for name in absent) or None
    found: list[Ordering] = []
    for sublattice_sites, window, effort in _SWEEPS:
        atoms = _atoms_to_search(sites, sublattice_sites)
        keys = {"max_atoms": atoms, "composition": limits, "window_meV": window, "effort": effort, "threads": threads}
        found += search(potential, SearchSettings.parse({"method": "sweep", **keys})).orderings
    return found


def _atoms_to_search(sites: MixingSites, sublattice_sites: int) -> int:
    """Return the `max_atoms` that covers every cell with so many sites of the largest sublattice.

    A search counts atoms and not sites. So this is the number of atoms when those cells are as full as they can be.
    """
    members = end_members(sites.lattice)
    atoms = element_counts(sites.lattice, members).sum(axis=1)
    fullest = max(count / member.ncells for count, member in zip(atoms, members, strict=True))
    ncells = max(sublattice_sites // np.bincount(sites.sublattice).max(), 2)
    enough = max(np.ceil(ncells * fullest), atoms.max())  # for the end members too
    return min(int(enough), MAX_SEARCH_ATOMS)


def _listed(lattice: Lattice) -> list[Ordering]:
    log_fillings_per_cell = np.log([len(site) for site in lattice.allowed]).sum()
    most_cells = max(int(np.log(_LISTED_FILLINGS) / log_fillings_per_cell), 1)
    found = [ordering for ncells in range(1, most_cells + 1) for ordering in enumerate_orderings(lattice, ncells)]
    empty = Ordering((1, 0, 1, 0, 0, 1), bytes(site.index(VACANCY) for site in lattice.allowed))
    return [*found, empty]
