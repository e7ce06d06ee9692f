"""Rank the orderings of a cell by a potential. Annealing keeps the local fields that the search's annealer keeps."""

from functools import cached_property

import numpy as np

from aiida_csplattice.cells.embedding import Embedding
from aiida_csplattice.cells.order.cell import Cell
from aiida_csplattice.cells.shuffling import clashes, draw_swap, is_accepted, rival_lists, swap_partners
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.search.anneal.fields import State, new_state, refresh, relabel
from aiida_csplattice.search.compiling import bare_kernel, helper
from aiida_csplattice.search.fold import active_sites, slots_of
from aiida_csplattice.search.streams import new_stream
from aiida_csplattice.search.tables import build_tables

#: The most sites with a choice that are annealed. The annealer's tables grow with their square.
_MOST_ANNEALED = 1024


class PotentialRanking:
    """The energy that a potential predicts for the relaxed cell."""

    name = "energy of the potential"

    def __init__(self, cell: Cell, potential: Potential, example: np.ndarray) -> None:
        """`example` is any row of the cell."""
        self.cell, self.potential = cell, potential
        self.embedding = Embedding.find(cell.content.occupancies, potential.lattice)
        ordering = self.embedding.orderings(cell.hnf, cell.labels(example[None]))[0]
        if not potential.determines(element_counts(potential.lattice, [ordering])[0]):
            raise InputError(
                f"The potential's training data do not determine the energy of {cell.content.formula}. Add data there."
            )
        self.terms = potential.terms()
        lookups = sum(len(cluster.sites) for cluster in self.terms.clusters)
        lookups += sum(train.placements[..., 0].size * train.cores.shape[-1] ** 2 for train in self.terms.trains)
        self.seconds_per_row = 3e-6 + 1e-9 * lookups * ordering.ncells
        self.seconds_per_swap = 2e-7 + 4e-9 * (lookups / len(potential.lattice.active) + len(cell.free))

    def energies(self, rows: np.ndarray) -> np.ndarray:
        return self.potential.energies(self.embedding.orderings(self.cell.hnf, self.cell.labels(rows)))

    def anneal(self, row: np.ndarray, temperatures: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
        cell, (state, active, slots) = self.cell, self._state
        labels = np.tile(cell.labels(row[None]), (2, 1))
        state.labels[:] = self.embedding.orderings(cell.hnf, labels[:1])[0].array[active]
        refresh(state)
        host_labels = np.tile(self.embedding.labels.astype(np.int64), (cell.content.ncells, 1))
        is_atom = np.tile(cell.lattice.element_index >= 0, (cell.content.ncells, 1))
        exclusions, partners = (is_atom, *rival_lists(cell.lattice, cell.hnf)), swap_partners(cell.content)
        _anneal_fields(state, labels, slots, host_labels, partners, exclusions, temperatures, steps, new_stream(rng))
        return labels[1, cell.free]

    @cached_property
    def _state(self) -> tuple[State, np.ndarray, np.ndarray]:
        """The annealer's state, its sites in the potential's supercell, and the index there of each of the cell's."""
        host, (hnf, places) = self.potential.lattice, self.embedding.places(self.cell.hnf)
        ncells = hnf[0] * hnf[2] * hnf[5]
        active = active_sites(host, ncells)
        if len(active) > _MOST_ANNEALED:
            raise InputError(
                f"A potential can anneal at most {_MOST_ANNEALED:,} sites, and the cell has {len(active):,}."
            )
        state = new_state(build_tables(host, self.terms), hnf)
        return state, active, slots_of(active, ncells * host.nsites)[places]


@helper
def _change(state: State, slot: int, label: int) -> float:
    """Give a site another label, and return the change of energy."""
    change = state.fields[label, slot] - state.fields[state.labels[slot], slot]
    relabel(state, slot, label)
    return change


@bare_kernel
def _anneal_fields(
    state: State,
    labels: np.ndarray,
    slots: np.ndarray,
    host_labels: np.ndarray,
    partners: np.ndarray,
    exclusions: tuple[np.ndarray, np.ndarray, np.ndarray],
    temperatures: np.ndarray,
    steps: int,
    stream: np.ndarray,
) -> None:
    """Anneal ``labels[0]``, and leave the lowest in ``labels[1]``. A swap is two changes of one site."""
    present, (is_atom, bounds, rivals) = labels[0], exclusions
    energy = lowest = 0.0
    for step in range(steps * len(temperatures)):
        a, b = draw_swap(partners, stream)
        if present[a] == present[b]:
            continue
        present[a], present[b] = present[b], present[a]
        if clashes(a, present, is_atom, bounds, rivals) or clashes(b, present, is_atom, bounds, rivals):
            present[a], present[b] = present[b], present[a]
            continue
        change = _change(state, slots[a], host_labels[a, present[a]])
        change += state.fields[host_labels[b, present[b]], slots[b]] - state.fields[state.labels[slots[b]], slots[b]]
        if not is_accepted(change, temperatures[step // steps], stream):
            present[a], present[b] = present[b], present[a]
            _change(state, slots[a], host_labels[a, present[a]])
            continue
        _change(state, slots[b], host_labels[b, present[b]])
        energy += change
        if energy < lowest - 1e-6:
            lowest = energy
            for site in range(len(present)):
                labels[1, site] = present[site]
