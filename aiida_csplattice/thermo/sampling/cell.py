"""The cell that Monte Carlo runs in, and one filling of it."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.sites import transform_sites
from aiida_csplattice.lattice.supercell_choice import fitting_operations
from aiida_csplattice.lattice.supercells import hermite, wrap_sites
from aiida_csplattice.thermo.sampling.codes import Coded, assign, single_changes
from aiida_csplattice.thermo.sampling.heat_bath import Batches, make_batches
from aiida_csplattice.thermo.sampling.long_range import CellTerms
from aiida_csplattice.thermo.sampling.model import Model
from aiida_csplattice.thermo.sampling.waves import Waves

#: A near move draws among so many sites of a sublattice. In fluorite, that is two shells of cations around an anion.
_NEARBY = 16


class Cell:
    """The mixing sites of a supercell, in the order of an array (*shape, basis) that is periodic along its `shape`."""

    def __init__(self, model: Model, matrix: np.ndarray) -> None:
        self.model = model
        self.matrix = matrix
        self.shape, self._to_grid = _diagonal_form(matrix)
        grid = np.indices(self.shape).reshape(3, -1).T
        points = grid @ np.rint(np.linalg.inv(self._to_grid)).astype(np.int64)
        #: (primitive cells, 3): where each is, within the supercell.
        self.points = points - np.floor(points @ np.linalg.inv(matrix) + 1e-9).astype(np.int64) @ matrix
        self.ncells = len(points)
        self.size = self.ncells * model.sites.count
        self.basis = np.tile(np.arange(model.sites.count, dtype=np.uint8), self.ncells)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(sites, most neighbours), in the model's order. A site with fewer is padded with the index `size`."""
        found = np.full((self.size, max(map(len, self.model.neighbours))), self.size, dtype=np.uint32)
        for basis, sites in enumerate(self.model.neighbours):
            found[self.basis == basis, : len(sites)] = self.indices(np.array(sites, dtype=np.int64).reshape(-1, 4))
        return found

    @cached_property
    def nearby(self) -> np.ndarray:
        """(sites, sublattice, count): the sites of each sublattice around each site. Without constraints, no rows."""
        sites = self.model.sites
        if not self.model.rules.bind:
            return np.zeros((0, 0, 0), dtype=np.uint32)
        found = np.zeros((self.size, sites.sublattice.max() + 1, _NEARBY), dtype=np.uint32)
        for basis, sublattice in product(range(sites.count), np.unique(sites.sublattice)):
            found[self.basis == basis, sublattice] = self.indices(sites.nearest(basis, sublattice, _NEARBY))
        return found

    @cached_property
    def batches(self) -> Batches:
        """The sites as the fast kernel visits them."""
        return make_batches(self.basis, self.neighbours, self.model.sites.is_free)

    @cached_property
    def waves(self) -> Waves:
        """The wave vectors that fit the cell."""
        return Waves.of_cell(self.model.lattice, self.matrix, self.model.dimensions, self.shape, self._to_grid)

    @cached_property
    def long_range(self) -> CellTerms:
        """The potential's long-range terms in this cell."""
        return CellTerms(self.model.long_range, self.model.sites, hermite(self.matrix), self.shape, self.points)

    def indices(self, sites: np.ndarray) -> np.ndarray:
        """Return (primitive cells, sites): the index of each ``(basis, i, j, k)`` when moved to each primitive cell."""
        grid = (self.points[:, None] + sites[:, 1:]) @ self._to_grid
        cells = np.ravel_multi_index(tuple(grid.T), self.shape, mode="wrap").T
        return cells * self.model.sites.count + sites[:, 0]

    def coded(self, labels: np.ndarray) -> tuple[Coded, float]:
        """Return the cell with these labels as the general kernel reads it, and its short-range energy in eV."""
        tables = self.model.tables
        coded = Coded(self.basis, self.neighbours, np.zeros(self.size, dtype=np.uint8), tables.first_codes[self.basis])
        return coded, self.model.floor * self.ncells + assign(tables, coded, labels)

    def filled(self, labels: np.ndarray) -> "Filling":
        """Return the filling with these labels."""
        return Filling(self, labels, self.coded(labels)[1] + self.long_range.energy(labels))

    def warmed(self, kt: float) -> "Cell":
        """Return this cell with a model whose tables hold E - kT S, for `kt` in eV."""
        warm = copy(self)
        warm.model = self.model.warmed(kt)
        # So that each of these is made only once.
        warm.neighbours, warm.nearby, warm.long_range = self.neighbours, self.nearby, self.long_range
        if self.model.lookups is not None:
            warm.batches = self.batches
        return warm

    def entropies(self, frames: Sequence[np.ndarray]) -> np.ndarray:
        """Return the cell's vibrational entropy in kB with the labels of each frame; 0 without vibrations."""
        entropy = self.model.entropy
        if entropy is None:
            return np.zeros(len(frames))
        coded = self.coded(np.zeros(self.size, dtype=np.uint8))[0]
        changes = [assign(entropy.tables, coded, labels) for labels in frames]
        return entropy.floor * self.ncells + np.cumsum(changes)

    def fits(self, ordering: Ordering) -> bool:
        """Whether an ordering repeats with the cell, in one of its orientations."""
        return len(self._fitting_operations(ordering)) > 0

    def tiled(self, ordering: Ordering) -> "Filling":
        """Return the filling that repeats an ordering which `fits`."""
        lattice = self.model.lattice
        sites = transform_sites(lattice, self._lattice_sites())[self._fitting_operations(ordering)[0]]
        return self.filled(self.model.sites.own_labels(ordering.array[wrap_sites(ordering.hnf, lattice.nsites, sites)]))

    def ordering(self, labels: np.ndarray) -> Ordering:
        """Return labels as an ordering of the lattice."""
        hnf, nsites = hermite(self.matrix), self.model.lattice.nsites
        whole = np.empty(self.ncells * nsites, dtype=np.uint8)
        whole[wrap_sites(hnf, nsites, self._lattice_sites())] = self.model.sites.lattice_labels(labels)
        return Ordering(hnf, whole.tobytes())

    def species(self, labels: np.ndarray) -> np.ndarray:
        """Return each site's index among the species that mix."""
        return self.model.sites.species_of[self.basis, labels]

    def slot_counts(self, labels: np.ndarray) -> np.ndarray:
        """Return how many sites each slot has."""
        slots = self.model.first_slot[self.basis] + labels
        return np.bincount(slots, minlength=len(self.model.sites.slot_species))

    def _fitting_operations(self, ordering: Ordering) -> np.ndarray:
        return fitting_operations(self.model.lattice, self.matrix, ordering, self.model.dimensions)

    def _lattice_sites(self) -> np.ndarray:
        """(primitive cells, the lattice's basis, 4)."""
        sites = np.empty((self.ncells, self.model.lattice.nsites, 4), dtype=np.int64)
        sites[..., 0] = np.arange(self.model.lattice.nsites)
        sites[..., 1:] = self.points[:, None]
        return sites


@dataclass(frozen=True, eq=False)
class Filling:
    """A label on each site of a cell, and the cell's energy in eV."""

    cell: Cell
    labels: np.ndarray
    energy: float

    def single_changes(self) -> np.ndarray:
        """Return (sites, label): the energy in eV of giving one site that label; infinite for one that it lacks.

        It is the energy of a dilute excitation, which does not feel its own images through the strain.
        """
        sites = self.cell.model.sites
        costs = np.full((self.cell.size, sites.most_labels), np.inf)
        single_changes(self.cell.model.tables, self.cell.coded(self.labels)[0], sites.choices, costs)
        return costs + self.cell.long_range.single_changes(self.labels)

    def entropy_changes(self) -> np.ndarray:
        """Return (sites, label): the vibrational entropy in kB of giving one site that label."""
        cell, sites = self.cell, self.cell.model.sites
        changes = np.zeros((cell.size, sites.most_labels))
        if cell.model.entropy is not None:
            single_changes(cell.model.entropy.tables, cell.coded(self.labels)[0], sites.choices, changes)
        return changes

    def shuffled(self, rng: np.random.Generator) -> "Filling":
        """Return the filling with the atoms of each free sublattice in a random order."""
        sites, labels = self.cell.model.sites, self.labels.copy()
        for sublattice in np.unique(sites.sublattice[sites.is_free]):
            own = sites.sublattice[self.cell.basis] == sublattice
            labels[own] = rng.permutation(labels[own])
        return self.cell.filled(labels)


def _diagonal_form(matrix: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    """Return `shape` and a unimodular V: points n and m are the same site if ``(n - m) @ V`` is a multiple of it."""
    both = np.vstack([matrix, np.eye(3, dtype=np.int64)])  # operations on columns reach V, those on rows do not
    for n in range(2):
        while both[n, n + 1 :].any() or both[n + 1 : 3, n].any():
            rest = np.abs(both[n:3, n:])
            row, column = np.argwhere(rest == rest[rest > 0].min())[0] + n
            both[[n, row]] = both[[row, n]]
            both[:, [n, column]] = both[:, [column, n]]
            both[n + 1 : 3] -= np.outer(both[n + 1 : 3, n] // both[n, n], both[n])
            both[:, n + 1 :] -= np.outer(both[:, n], both[n, n + 1 :] // both[n, n])
    return tuple(np.abs(np.diag(both)).tolist()), both[3:]
