"""Terms of many sites, as tables to look up: tensor trains, and clusters beyond quadruplets.

A *chain* is a product of matrices, one for each *segment* of its sites, found in a table by the labels of those sites.
Where one table can hold all sites, the chain is a single number, and the symmetry images of a neighbourhood are summed
into it beforehand. Otherwise each image is a chain of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import Hnf, site_indices
from aiida_csplattice.potentials.terms import Cluster, Train
from aiida_csplattice.search.compiling import inlined

WHOLE_TABLE = 1 << 21  # entries; nine sites of five species, or thirteen of three, in 16 MB
SEGMENT_TABLE = 1 << 17  # matrices in the table of one segment


class Chains(NamedTuple):
    """Chain c has the segments ``bounds[c]:bounds[c + 1]``, whose matrices are ``ranks[c]`` wide.

    The matrix of a segment begins in `values` at its entry of `bases`, plus stride times label for each of the active
    `sites` (P, 4) whose entry of `segments` names it.
    """

    sites: np.ndarray
    strides: np.ndarray
    segments: np.ndarray
    bases: np.ndarray
    bounds: np.ndarray
    ranks: np.ndarray
    values: np.ndarray


class PlacedChains(NamedTuple):
    """The chains of one supercell: its segments' matrices begin at ``bases + labels @ strides``."""

    strides: np.ndarray
    bases: np.ndarray
    bounds: np.ndarray
    ranks: np.ndarray
    values: np.ndarray


@inlined
def chain_value(values: np.ndarray, index: np.ndarray, first: int, last: int, rank: int, work: np.ndarray) -> float:
    """Multiply the matrices that begin at ``index[first:last]``. `work` holds two rows."""
    if last - first == 1:
        return values[index[first]]
    total = 0.0
    if last - first == 2:
        for row in range(rank):
            total += values[index[first] + row] * values[index[first + 1] + row]
        return total
    for row in range(rank):
        work[row] = values[index[first] + row]
    for segment in range(first + 1, last - 1):
        for column in range(rank):
            work[rank + column] = 0.0
            for row in range(rank):
                work[rank + column] += work[row] * values[index[segment] + row * rank + column]
        for row in range(rank):
            work[row] = work[rank + row]
    for row in range(rank):
        total += work[row] * values[index[last - 1] + row]
    return total


def chain_work(chains: Chains | PlacedChains) -> np.ndarray:
    """Return the scratch space that `chain_value` needs."""
    return np.empty(2 * chains.ranks.max(initial=1))


def place_chains(chains: Chains, lattice: Lattice, hnf: Hnf, slots: np.ndarray) -> PlacedChains:
    """Move the chains to every cell of a supercell. `slots` numbers its active sites."""
    ncells, nsegments = len(slots) // lattice.nsites, len(chains.bases)
    strides = np.zeros((ncells * len(lattice.active), ncells * nsegments), dtype=np.int64)
    if not nsegments:
        return PlacedChains(strides, *chains[3:])
    first = np.arange(ncells)[:, None] * nsegments
    np.add.at(
        strides, (slots[site_indices(hnf, lattice.nsites, chains.sites)], first + chains.segments), chains.strides
    )
    bounds = np.append(first + chains.bounds[:-1], ncells * nsegments)
    return PlacedChains(strides, np.tile(chains.bases, ncells), bounds, np.tile(chains.ranks, ncells), chains.values)


def build_chains(
    lattice: Lattice, clusters: Sequence[Cluster], trains: Sequence[Train], *, alchemical: bool
) -> tuple[Chains, float, np.ndarray]:
    """Return the chains, and the constant and point energies that were taken out of them."""
    builder = _Builder(lattice, alchemical)
    for cluster in clusters:
        builder.add_table(cluster.sites, cluster.table)
    for train in trains:
        builder.add_train(train)
    return builder.finish(), builder.constant, builder.points


class _Builder:
    def __init__(self, lattice: Lattice, alchemical: bool) -> None:
        self.alchemical = alchemical
        self.species = np.array([len(site) for site in lattice.allowed])
        self.extents = np.where(self.species > 1, self.species.max() + 1 if alchemical else self.species, 1)
        self.constant, self.points = 0.0, np.zeros(lattice.element_index.shape)
        self.tables: list[np.ndarray] = []
        self.rows: list[tuple[int, ...]] = []  # site, stride, segment
        self.bases: list[int] = []
        self.bounds, self.ranks = [0], list[int]()

    def add_table(self, sites: np.ndarray, table: np.ndarray) -> None:
        self.constant += (mean := float(table.mean()))
        table = table - mean
        for axis, basis in enumerate(sites[:, 0]):
            # Two steps, because numpy is slow to reduce over many short axes at once.
            point = table.reshape(*_around(table.shape, axis)).mean(axis=0).mean(axis=1)
            self.points[basis, : len(point)] += point
            table.reshape(*_around(table.shape, axis))[...] -= point[:, None]
        for axis, basis in enumerate(sites[:, 0]):
            table = self._extended(table, axis, basis)
        self._add_chain([sites], [self._store(table)], [1], 1)

    def add_train(self, train: Train) -> None:
        bases = train.placements[0, :, 0]
        cores = [core[: self.species[basis]] for core, basis in zip(train.cores, bases, strict=True)]
        cores[0], cores[-1] = train.weight * cores[0][:, :1], cores[-1][:, :, :1]
        if np.prod(self.extents[bases], dtype=float) <= WHOLE_TABLE:
            self._add_whole(train.placements, _product(cores).reshape(self.species[bases]))
            return
        cores = [self._extended(core, 0, basis) for core, basis in zip(cores, bases, strict=True)]
        parts = _split(self.extents[bases])
        tables = [_product([cores[site] for site in part]) for part in parts]
        starts, sizes = [self._store(table) for table in tables], [table[0].size for table in tables]
        for placement in train.placements:
            self._add_chain([placement[part] for part in parts], starts, sizes, train.cores.shape[-1])

    def finish(self) -> Chains:
        rows = np.array(self.rows, dtype=np.int64).reshape(-1, 6)
        lists = (np.array(numbers, dtype=np.int64) for numbers in (self.bases, self.bounds, self.ranks))
        values = np.concatenate([np.zeros(0), *self.tables])
        return Chains(rows[:, :4].copy(), rows[:, 4].copy(), rows[:, 5].copy(), *lists, values)  # type: ignore[call-arg]

    def _add_whole(self, placements: np.ndarray, table: np.ndarray) -> None:
        merged: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        for placement in placements:
            order = np.lexsort(placement.T)
            sites, moved = placement[order], table.transpose(order)
            _, total = merged.setdefault(sites.tobytes(), (sites, np.zeros(moved.shape)))
            total += moved
        for sites, total in merged.values():
            self.add_table(sites, total)

    def _extended(self, table: np.ndarray, axis: int, basis: int) -> np.ndarray:
        missing = self.extents[basis] - table.shape[axis]
        if not missing:
            return table
        return np.concatenate([table, table.mean(axis=axis, keepdims=True).repeat(missing, axis=axis)], axis=axis)

    def _store(self, table: np.ndarray) -> int:
        self.tables.append(table.ravel())
        return sum(stored.size for stored in self.tables[:-1])

    def _add_chain(self, parts: list[np.ndarray], starts: list[int], sizes: list[int], rank: int) -> None:
        for sites, start, stride in zip(parts, starts, sizes, strict=True):
            for site in sites[::-1].tolist():
                if self.species[site[0]] > 1:
                    self.rows.append((*site, stride, len(self.bases)))
                    stride *= int(self.extents[site[0]])
            self.bases.append(start)
        self.bounds.append(len(self.bases))
        self.ranks.append(rank)


def _around(shape: tuple[int, ...], axis: int) -> tuple[int, int, int]:
    return int(np.prod(shape[:axis])), shape[axis], int(np.prod(shape[axis + 1 :]))


def _product(cores: Sequence[np.ndarray]) -> np.ndarray:
    """Return the product of one matrix from each core, for every choice in C order."""
    table = cores[0]
    for core in cores[1:]:
        table = np.tensordot(table, core, axes=(2, 1)).transpose(0, 2, 1, 3).reshape(-1, table.shape[1], core.shape[2])
    return table


def _split(extents: np.ndarray) -> list[np.ndarray]:
    """Return the fewest even runs of sites, at least two, whose tables are small enough."""
    for count in range(2, len(extents)):
        parts = np.array_split(np.arange(len(extents)), count)
        if all(np.prod(extents[part], dtype=float) <= SEGMENT_TABLE for part in parts):
            return parts
    return np.array_split(np.arange(len(extents)), len(extents))
