"""Put the orderings of a crystal on the lattice of a potential, which may have another cell, scale or setting."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from ase.geometry import minkowski_reduce

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.occupancies import Occupancies
from aiida_csplattice.lattice.mapping import DEFAULT_LIMITS, template_of
from aiida_csplattice.lattice.mapping.match import best_match, possible_sizes
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import VACANCY, Lattice
from aiida_csplattice.lattice.supercells import Hnf, hermite, hnf_matrix, supercell_sites, wrap_sites


@dataclass(frozen=True, eq=False)
class Embedding:
    """Basis site b of the crystal's cell n is the `host`'s site ``sites[b] + (0, n @ matrix)``.

    ``labels[b, label]`` is the host's label of the same species. The host's other sites are vacant.
    """

    host: Lattice
    matrix: np.ndarray
    sites: np.ndarray
    labels: np.ndarray

    @classmethod
    def find(cls, occupancies: Occupancies, host: Lattice) -> Self:
        """Match a crystal's sites with the host's, or raise an `InputError` that says why they differ."""
        lattice = occupancies.lattice
        present = [
            [name for name, share in zip(site, shares, strict=False) if share > 0]
            for site, shares in zip(lattice.allowed, occupancies.shares, strict=True)
        ]
        if lacking := sorted({name for site in present for name in site} - {*host.elements, VACANCY}):
            raise InputError(f"The potential is for {', '.join(host.elements)}, and has no {' or '.join(lacking)}.")
        if lattice == host:
            placements = [(np.eye(3, dtype=np.int64), supercell_sites((1, 0, 1, 0, 0, 1), host.nsites))]
        else:
            placements = _placements(lattice, present, host)
        for matrix, sites in placements:
            offered = [host.allowed[basis] for basis in sites[:, 0]]
            if all(set(own) <= set(theirs) for own, theirs in zip(present, offered, strict=True)):
                labels = np.zeros(lattice.element_index.shape, dtype=np.uint8)
                for basis, (own, theirs) in enumerate(zip(lattice.allowed, offered, strict=True)):
                    labels[basis, : len(own)] = [theirs.index(name) if name in theirs else 0 for name in own]
                return cls(host, matrix, sites, labels)
        raise InputError(f"The crystal's sites and species are not those of the potential's lattice, {host.name}.")

    def places(self, hnf: Hnf) -> tuple[Hnf, np.ndarray]:
        """Return the host's supercell for one of the crystal, and the index in it of each of the crystal's sites."""
        own = supercell_sites(hnf, len(self.sites))
        theirs = self.sites[own[:, 0]]
        theirs[:, 1:] += own[:, 1:] @ self.matrix
        host_hnf = hermite(hnf_matrix(hnf) @ self.matrix)
        return host_hnf, wrap_sites(host_hnf, self.host.nsites, theirs)

    def orderings(self, hnf: Hnf, labels: np.ndarray) -> list[Ordering]:
        """Return the host's ordering for each row of `labels` of a supercell of the crystal."""
        host_hnf, places = self.places(hnf)
        vacant = np.array([len(site) - 1 for site in self.host.allowed], dtype=np.uint8)
        rows = np.tile(vacant, (len(labels), host_hnf[0] * host_hnf[2] * host_hnf[5]))
        rows[:, places] = self.labels[np.arange(labels.shape[1]) % len(self.sites), labels]
        return [Ordering(host_hnf, row.tobytes()) for row in rows]


def _placements(lattice: Lattice, present: list[list[str]], host: Lattice) -> list[tuple[np.ndarray, np.ndarray]]:
    """Map the primitive cell with an atom on every site. Where sublattices look alike, each species may map apart."""
    elements = [[name for name in site if name != VACANCY] or list(host.elements[:1]) for site in present]
    template, limits = template_of(host), (DEFAULT_LIMITS.max_strain, DEFAULT_LIMITS.max_displacement)
    if lattice.pbc != host.pbc:
        return []
    cell, to_reduced = map(np.array, minkowski_reduce(lattice.cell, lattice.pbc))
    positions = lattice.positions @ lattice.cell
    if template.flat:
        cell[2] = template.cell[2]
        positions[:, 2] += (cell[2, 2] - lattice.cell[2, 2]) / 2
    found = []
    for turn in range(max(map(len, elements))):
        kinds = np.searchsorted(template.elements, [site[turn % len(site)] for site in elements])
        sizes = possible_sizes(template, kinds, abs(np.linalg.det(cell)))
        match = best_match(template, cell, positions, kinds, sizes, limits)
        if match is None or not match.within(limits):
            continue
        matrix = np.rint(np.linalg.inv(to_reduced) @ match.matrix).astype(np.int64)
        # A match gives each site in any of the crystal's cells. Bring it to the cell in which the crystal lists it.
        sites = match.sites.copy()
        offsets = (host.positions[sites[:, 0]] + sites[:, 1:]) @ np.linalg.inv(matrix) - lattice.positions
        sites[:, 1:] -= (np.rint(offsets - offsets[0]).astype(np.int64) * lattice.pbc) @ matrix
        found.append((matrix, sites))
    return found
