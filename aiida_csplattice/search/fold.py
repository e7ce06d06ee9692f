"""Folding clusters into a supercell, where many of them fall on the same few sites."""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.jit import kernel
from aiida_csplattice.lattice.kernels import cell_index, cell_point
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import Hnf
from aiida_csplattice.search.compiling import inlined
from aiida_csplattice.search.tables import MAX_ORDER, Clusters


class Factors(NamedTuple):
    """Factor f is a table over the first ``orders[f]`` of ``sites[f]``, which ascend; the rest repeat the last.

    Its entry is ``values[starts[f] + strides[f] @ labels[sites[f]]]``.
    """

    sites: np.ndarray
    strides: np.ndarray
    orders: np.ndarray
    starts: np.ndarray
    values: np.ndarray


def active_sites(lattice: Lattice, ncells: int) -> np.ndarray:
    """Return the index in the supercell of each active site, cell by cell."""
    return (np.arange(ncells)[:, None] * lattice.nsites + np.array(lattice.active, dtype=np.int64)).ravel()


def slots_of(sites: np.ndarray, total: int) -> np.ndarray:
    """Return the position in `sites` of each of a supercell's `total` sites, or -1."""
    slots = np.full(total, -1, dtype=np.int64)
    slots[sites] = np.arange(len(sites))
    return slots


def fold(clusters: Clusters, hnf: Hnf, slots: np.ndarray) -> Factors:
    """Sum the clusters of every cell into one table for each set of sites. `slots` numbers the active sites."""
    return Factors(*_fold(clusters, np.array(hnf, dtype=np.int64), slots))


@inlined
def factor_energy(factors: Factors, labels: np.ndarray) -> float:
    """Return the sum of the factors, in double precision."""
    total = 0.0
    for factor in range(len(factors.starts)):
        index = factors.starts[factor]
        for axis in range(MAX_ORDER):
            index += factors.strides[factor, axis] * labels[factors.sites[factor, axis]]
        total += factors.values[index]
    return total


@inlined
def _sort_distinct(sites: np.ndarray, count: int, out: np.ndarray) -> int:
    """Write the distinct ones of the first `count` sites in ascending order, repeat the last, and count them."""
    order, last = 0, -1
    for axis in range(MAX_ORDER):
        following = -1
        for other in range(count):
            if sites[other] > last and (following < 0 or sites[other] < following):
                following = sites[other]
        if following >= 0:
            order, last = order + 1, following
        out[axis] = last
    return order


@inlined
def _find(directory: np.ndarray, sites: np.ndarray, row: int) -> int:
    """Return the first row of `sites` that equals `row`, entering it in the hash table `directory` if it is new."""
    place = 0
    for axis in range(MAX_ORDER):
        place = (place * 1021 + sites[row, axis]) * 40503
    while True:
        place = (place + 1) % len(directory)
        if directory[place] < 0:
            directory[place] = row
        same = True
        for axis in range(MAX_ORDER):
            same &= sites[directory[place], axis] == sites[row, axis]
        if same:
            return directory[place]


@inlined
def _add_table(
    values: np.ndarray, start: int, strides: np.ndarray, extents: np.ndarray, source: np.ndarray, read: np.ndarray
) -> None:
    """Add the entries of `source` at ``read[-1] + read[:4] @ labels`` to those at ``start + strides @ labels``."""
    for a in range(extents[0]):
        for b in range(extents[1]):
            for c in range(extents[2]):
                target = start + a * strides[0] + b * strides[1] + c * strides[2]
                origin = read[MAX_ORDER] + a * read[0] + b * read[1] + c * read[2]
                for d in range(extents[3]):
                    values[target + d * strides[3]] += source[origin + d * read[3]]


@kernel
def _fold(clusters: Clusters, hnf: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, ...]:
    ncells, radix = hnf[0] * hnf[2] * hnf[5], clusters.radix
    nsites, most = len(slots) // ncells, ncells * len(clusters.orders)
    sites, strides = np.empty((most + 1, MAX_ORDER), np.int64), np.empty((most + 1, MAX_ORDER), np.int64)
    orders, starts = np.empty(most + 1, np.int64), np.empty(most + 1, np.int64)
    values, directory = np.empty(ncells * len(clusters.values)), np.empty(2 * most + 1, np.int64)
    for place in range(len(directory)):
        directory[place] = -1
    work = np.empty((4, MAX_ORDER + 1), np.int64)
    placed, write, extents, read = work[0], work[1], work[2], work[3]
    count = size = 0
    for cell in range(ncells):
        i, j, k = cell_point(hnf, cell)
        for cluster in range(len(clusters.orders)):
            order = clusters.orders[cluster]
            for axis in range(order):
                site = clusters.sites[cluster, axis]
                placed[axis] = slots[cell_index(hnf, i + site[1], j + site[2], k + site[3]) * nsites + site[0]]
            orders[count] = _sort_distinct(placed, order, sites[count])
            factor = _find(directory, sites, count)
            if factor == count:
                starts[count], entries = size, 1
                for axis in range(MAX_ORDER - 1, -1, -1):
                    strides[count, axis] = entries if axis < orders[count] else 0
                    entries *= radix if axis < orders[count] else 1
                for entry in range(size, size + entries):
                    values[entry] = 0.0
                count, size = count + 1, size + entries
            # The factor's axes go last, so that the innermost loop is a real one.
            spare = MAX_ORDER - orders[factor]
            for axis in range(MAX_ORDER):
                extents[axis], write[axis], read[axis] = 1, 0, 0
                if axis >= spare:
                    extents[axis], write[axis], stride = radix, strides[factor, axis - spare], 1
                    for source in range(order - 1, -1, -1):
                        read[axis] += stride if placed[source] == sites[factor, axis - spare] else 0
                        stride *= radix
            read[MAX_ORDER] = clusters.starts[cluster]
            _add_table(values, starts[factor], write, extents, clusters.values, read)
    return sites[:count], strides[:count], orders[:count], starts[:count], values[:size]
