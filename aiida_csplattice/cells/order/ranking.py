"""The energies that orderings are ranked by, and how each is annealed. A new kind of energy is a new `Ranking`."""

from typing import Protocol

import numpy as np

from aiida_csplattice.cells.order.cell import Cell
from aiida_csplattice.cells.shuffling import clashes, draw_swap, is_accepted, rival_lists, swap_partners
from aiida_csplattice.lattice.composition.ions import Ions
from aiida_csplattice.potentials.long_range.ewald import coulomb_kernel
from aiida_csplattice.search.compiling import bare_kernel
from aiida_csplattice.search.streams import new_stream


class Ranking(Protocol):
    """An energy for each ordering of one cell."""

    name: str
    seconds_per_row: float  #: the nominal cost of one energy
    seconds_per_swap: float  #: and of one tried swap in annealing

    def energies(self, rows: np.ndarray) -> np.ndarray:
        """Return the energy in eV of the cell for each row."""

    def anneal(self, row: np.ndarray, temperatures: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Return the lowest row that so many tried swaps at each temperature, in eV, meet from an allowed one."""


class CoulombRanking:
    """The energy of point charges. Only the free sites' charges q vary: it is ``constant + field @ q + q M q / 2``."""

    name = "Coulomb energy"

    def __init__(self, cell: Cell, ions: Ions) -> None:
        content, kernel = cell.content, coulomb_kernel(cell.lattice, cell.hnf)
        by_label = ions.at(content.occupancies.shares)
        fixed = (by_label * content.given.shares).sum(axis=1) * ~content.given.mixing
        field = kernel.periodic_field(fixed)
        self.cell, self.charges = cell, by_label[cell.bases]
        self.constant = content.ncells * float(fixed @ field) / 2
        self.field, self.matrix = field[cell.bases], kernel.matrix(cell.free)
        self.seconds_per_row = 5e-9 * len(cell.free) + 1e-10 * len(cell.free) ** 2
        self.seconds_per_swap = 3e-8 + 1e-10 * len(cell.free)

    def energies(self, rows: np.ndarray) -> np.ndarray:
        charges = self._charges_of(rows)
        return self.constant + charges @ self.field + np.einsum("ns,ns->n", charges @ self.matrix, charges) / 2

    def anneal(self, row: np.ndarray, temperatures: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
        cell, charges = self.cell, self._charges_of(row[None])[0]
        labels = np.tile(cell.labels(row[None]), (2, 1))
        is_atom = np.tile(cell.lattice.element_index >= 0, (cell.content.ncells, 1))
        _anneal_charges(
            labels,
            cell.places,
            charges,
            self.field + self.matrix @ charges,
            self.matrix,
            swap_partners(cell.content),
            (is_atom, *rival_lists(cell.lattice, cell.hnf)),
            temperatures,
            steps,
            new_stream(rng),
        )
        return labels[1, cell.free]

    def _charges_of(self, rows: np.ndarray) -> np.ndarray:
        return self.charges.take(rows + np.arange(rows.shape[1]) * self.charges.shape[1])


def charges_differ(cell: Cell, ions: Ions) -> bool:
    """Whether some species that swap sites have unlike charges. If none do, all orderings have one Coulomb energy."""
    shares = cell.content.occupancies.shares
    return any(np.ptp(charges[own > 0]) > 1e-9 for charges, own in zip(ions.at(shares), shares, strict=True))


@bare_kernel
def _anneal_charges(
    labels: np.ndarray,
    places: np.ndarray,
    charges: np.ndarray,
    potentials: np.ndarray,
    matrix: np.ndarray,
    partners: np.ndarray,
    exclusions: tuple[np.ndarray, np.ndarray, np.ndarray],
    temperatures: np.ndarray,
    steps: int,
    stream: np.ndarray,
) -> None:
    """Anneal ``labels[0]``, and leave the lowest in ``labels[1]``. Each free site has its electrostatic potential."""
    present, (is_atom, bounds, rivals) = labels[0], exclusions
    energy = lowest = 0.0
    for step in range(steps * len(temperatures)):
        a, b = draw_swap(partners, stream)
        i, j = places[a], places[b]
        moved = charges[j] - charges[i]
        change = moved * (potentials[i] - potentials[j]) + moved**2 * ((matrix[i, i] + matrix[j, j]) / 2 - matrix[i, j])
        if present[a] == present[b] or not is_accepted(change, temperatures[step // steps], stream):
            continue
        present[a], present[b] = present[b], present[a]
        if clashes(a, present, is_atom, bounds, rivals) or clashes(b, present, is_atom, bounds, rivals):
            present[a], present[b] = present[b], present[a]
            continue
        charges[i], charges[j] = charges[j], charges[i]
        for place in range(len(potentials)):
            potentials[place] += moved * (matrix[i, place] - matrix[j, place])
        energy += change
        if energy < lowest - 1e-9:
            lowest = energy
            for site in range(len(present)):
                labels[1, site] = present[site]
