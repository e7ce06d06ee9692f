"""Compiled sums over the cells of many orderings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aiida_csplattice.jit import kernel
from aiida_csplattice.lattice.kernels import cell_index, cell_point
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice


class Packed(NamedTuple):
    """Orderings as plain arrays. `order` visits equal supercells one after another, so they share their tables."""

    hnfs: np.ndarray
    labels: np.ndarray
    starts: np.ndarray
    order: np.ndarray
    nsites: int


def pack(lattice: Lattice, orderings: Sequence[Ordering]) -> Packed:
    """Pack orderings, after checking that they belong to the lattice, which the kernels take on trust."""
    hnfs = np.array([ordering.hnf for ordering in orderings], dtype=np.int64).reshape(-1, 6)
    sizes = np.array([len(ordering.labels) for ordering in orderings], dtype=np.int64)
    labels = np.frombuffer(b"".join(ordering.labels for ordering in orderings), dtype=np.uint8).copy()
    complete = np.array_equal(sizes, hnfs[:, 0] * hnfs[:, 2] * hnfs[:, 5] * lattice.nsites) and sizes.all()
    if not complete or (labels.reshape(-1, lattice.nsites) >= [len(site) for site in lattice.allowed]).any():
        raise ValueError("An ordering does not have one allowed label for each site of this lattice.")
    return Packed(hnfs, labels, np.cumsum(sizes) - sizes, np.lexsort(hnfs.T), lattice.nsites)


@kernel
def _site_table(packed: Packed, step: int, sites: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Return the index of each of `sites` from each cell of the step's supercell: `previous`, if that still holds."""
    hnf = packed.hnfs[packed.order[step]]
    changed = step == 0
    for entry in range(6):
        changed = changed or hnf[entry] != packed.hnfs[packed.order[step - 1], entry]
    if not changed:
        return previous
    table = np.empty((hnf[0] * hnf[2] * hnf[5], len(sites)), dtype=np.int64)
    for cell in range(len(table)):
        i, j, k = cell_point(hnf, cell)
        for n in range(len(sites)):
            there = cell_index(hnf, i + sites[n, 1], j + sites[n, 2], k + sites[n, 3])
            table[cell, n] = there * packed.nsites + sites[n, 0]
    return table


@kernel
def count_fillings(
    packed: Packed, sites: np.ndarray, members: np.ndarray, strides: np.ndarray, offsets: np.ndarray, counts: np.ndarray
) -> None:
    """Add to ``counts[ordering]`` how often, per primitive cell, each cluster has each filling.

    Cluster c has the sites ``sites[members[:, c]]`` and counts in column ``offsets[c] + labels @ strides[:, c]``.
    """
    table = np.empty((0, 0), dtype=np.int64)
    around = np.empty(len(sites), dtype=np.uint32)
    for step in range(len(packed.order)):
        table = _site_table(packed, step, sites, table)
        start, row, share = packed.starts[packed.order[step]], counts[packed.order[step]], 1.0 / len(table)
        for cell in range(len(table)):
            for n in range(len(sites)):
                around[n] = packed.labels[start + table[cell, n]]
            for cluster in range(len(offsets)):
                column = offsets[cluster]
                for n in range(len(members)):
                    column += around[members[n, cluster]] * strides[n, cluster]
                row[column] += share


@kernel
def gather_labels(packed: Packed, sites: np.ndarray, labels: np.ndarray) -> None:
    """Write the labels of `sites`, as seen from each cell of each ordering in turn, to the rows of `labels`."""
    table = np.empty((0, 0), dtype=np.int64)
    for step in range(len(packed.order)):
        table = _site_table(packed, step, sites, table)
        start = packed.starts[packed.order[step]]
        for cell in range(len(table)):
            for n in range(len(sites)):
                labels[start // packed.nsites + cell, n] = packed.labels[start + table[cell, n]]
