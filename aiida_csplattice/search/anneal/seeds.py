"""Starting points for annealing: low orderings, laid into another supercell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import Hnf, hnf_matrix, moved_cell, supercell_sites
from aiida_csplattice.search.compiling import bare_kernel, helper
from aiida_csplattice.search.fold import active_sites
from aiida_csplattice.search.streams import draw


class Seeds(NamedTuple):
    """Orderings as their `supercells` and their `labels` from `starts`, with the lattice's symmetry."""

    supercells: np.ndarray
    starts: np.ndarray
    labels: np.ndarray
    rotations: np.ndarray
    site_map: np.ndarray
    shifts: np.ndarray


def pack_seeds(lattice: Lattice, orderings: Sequence[Ordering]) -> Seeds:
    """Return the orderings as arrays."""
    sizes, symmetry = np.array([len(ordering.labels) for ordering in orderings]), lattice.symmetry
    labels = np.frombuffer(b"".join(ordering.labels for ordering in orderings), dtype=np.uint8)
    supercells = np.array([ordering.hnf for ordering in orderings], dtype=np.int64)
    arrays = (np.ascontiguousarray(array) for array in (symmetry.rotations, symmetry.site_map, symmetry.shifts))
    return Seeds(supercells, np.cumsum(sizes) - sizes, labels, *arrays)


def compact_cell(lattice: Lattice, hnf: Hnf) -> tuple[np.ndarray, np.ndarray]:
    """Return short vectors of the supercell, and its active sites moved inside the cell that those span."""
    vectors = hnf_matrix(hnf)
    _shorten(vectors, lattice.cell @ lattice.cell.T)
    sites = supercell_sites(hnf, lattice.nsites)[active_sites(lattice, hnf[0] * hnf[2] * hnf[5])]
    sites[:, 1:] -= np.floor(sites[:, 1:] @ np.linalg.inv(vectors) + 1e-9).astype(np.int64) @ vectors
    return vectors, sites


@bare_kernel
def _shorten(vectors: np.ndarray, metric: np.ndarray) -> None:
    """Subtract vectors from each other while that shortens them. ASE's reduction takes as long as a small task."""
    shortened = True
    while shortened:
        shortened = False
        for pair in range(6):
            vector, other = vectors[pair % 3], vectors[(pair + 1 + pair // 3) % 3]
            overlap = length = 0.0
            for row in range(3):
                for column in range(3):
                    overlap += vector[row] * metric[row, column] * other[column]
                    length += other[row] * metric[row, column] * other[column]
            if abs(overlap) > 0.501 * length:
                shortened, times = True, round(overlap / length)
                for axis in range(3):
                    vector[axis] -= times * other[axis]


@helper
def lay_seed(
    seeds: Seeds, seed: int, vectors: np.ndarray, sites: np.ndarray, stream: np.ndarray, labels: np.ndarray
) -> None:
    """Write the labels that a seed gives to `sites`, turned so that it repeats with most of the supercell's `vectors`.

    Where it does not repeat, the faults at the supercell's faces are a start towards a longer period.
    """
    hnf, count, nsites = seeds.supercells[seed], len(seeds.rotations), seeds.site_map.shape[1]
    best, best_score = 0, -1
    for operation in range(count):
        score = draw(stream, count)
        for row in range(3):
            vector = vectors[row, 0], vectors[row, 1], vectors[row, 2]
            score += count * (moved_cell(hnf, seeds.rotations[operation], vector, (0, 0, 0)) == 0)
        if score > best_score:
            best, best_score = operation, score
    i, j, k = draw(stream, hnf[0]), draw(stream, hnf[2]), draw(stream, hnf[5])
    for site in range(len(sites)):
        shift, vector = seeds.shifts[best, sites[site, 0]], (sites[site, 1], sites[site, 2], sites[site, 3])
        cell = moved_cell(hnf, seeds.rotations[best], vector, (i + shift[0], j + shift[1], k + shift[2]))
        labels[site] = seeds.labels[seeds.starts[seed] + cell * nsites + seeds.site_map[best, sites[site, 0]]]
