"""Supercells in Hermite normal form.

``hnf = (a, b, c, d, e, f)`` stands for the rows ``[[a, 0, 0], [b, c, 0], [d, e, f]]`` in units of the primitive
vectors, with ``0 <= b, d < a`` and ``0 <= e < c``. Primitive cell ``(i, j, k)`` has the index ``(k * c + j) * a + i``,
and a site has the index ``cell * nsites + basis``.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from aiida_csplattice.lattice.kernels import hermite_rows, least_supercells
from aiida_csplattice.lattice.parent import Lattice

Hnf = tuple[int, ...]


def hermite(matrix: ArrayLike) -> Hnf:
    """Return the Hermite form of the superlattice that three or more integer rows span."""
    hnf = np.zeros(6, dtype=np.int64)
    if not hermite_rows(np.array(matrix, dtype=np.int64), hnf):
        raise ValueError("The vectors lie in one plane.")
    return tuple(hnf.tolist())


def hnf_matrix(hnf: Hnf) -> np.ndarray:
    """Return the supercell's vectors as rows, in units of the primitive vectors."""
    a, b, c, d, e, f = hnf
    return np.array([[a, 0, 0], [b, c, 0], [d, e, f]], dtype=np.int64)


def cell_points(hnf: Hnf) -> np.ndarray:
    """Return ``(i, j, k)`` of each primitive cell in the supercell, in index order."""
    return np.ascontiguousarray(np.indices((hnf[5], hnf[2], hnf[0])).reshape(3, -1).T[:, ::-1])


def wrap_sites(hnf: Hnf, nsites: int, sites: np.ndarray) -> np.ndarray:
    """Return the index in the supercell of each ``(basis, i, j, k)`` along the last axis."""
    a, b, c, d, e, f = hnf
    layer, k = np.divmod(sites[..., 3], f)
    row, j = np.divmod(sites[..., 2] - layer * e, c)
    i = (sites[..., 1] - layer * d - row * b) % a
    return ((k * c + j) * a + i) * nsites + sites[..., 0]


def supercell_sites(hnf: Hnf, nsites: int) -> np.ndarray:
    """Return ``(basis, i, j, k)`` of each site of the supercell, in index order."""
    points = cell_points(hnf)
    return np.column_stack([np.tile(np.arange(nsites), len(points)), np.repeat(points, nsites, axis=0)])


def site_indices(hnf: Hnf, nsites: int, sites: ArrayLike) -> np.ndarray:
    """Return the indices of `sites` (..., 4) when moved to each cell of the supercell, as (ncells, ...)."""
    given = np.asarray(sites, dtype=np.int64)
    moves = supercell_sites(hnf, 1).reshape(-1, *[1] * (given.ndim - 1), 4)
    return wrap_sites(hnf, nsites, given + moves)


def distinct_supercells(lattice: Lattice, ncells: int) -> tuple[Hnf, ...]:
    """Return one supercell of `ncells` primitive cells for each symmetry class: the one that canonical forms use."""
    return _distinct_supercells(lattice.symmetry.rotations.tobytes(), ncells)


@lru_cache(maxsize=512)
def _distinct_supercells(rotations: bytes, ncells: int) -> tuple[Hnf, ...]:
    divisors = [n for n in range(1, ncells + 1) if ncells % n == 0]
    every = np.array(
        [
            (a, b, c, d, e, ncells // (a * c))
            for a in divisors
            for c in divisors
            if ncells % (a * c) == 0
            for b in range(a)
            for d in range(a)
            for e in range(c)
        ]
    )
    keep = least_supercells(every, np.frombuffer(rotations, dtype=np.int64).reshape(-1, 3, 3).copy())
    return tuple(sorted(map(tuple, every[keep].tolist())))


def stabiliser(lattice: Lattice, hnfs: Sequence[Hnf]) -> np.ndarray:
    """Return (supercells, operations): whether the operation takes the supercell's lattice to itself."""
    forms = np.array(hnfs, dtype=np.int64).reshape(-1, 6)
    rows = np.zeros((len(forms), 1, 3, 3), dtype=np.int64)
    rows[:, 0, *np.tril_indices(3)] = forms
    turned = np.zeros((len(forms), len(lattice.symmetry), 3, 4), dtype=np.int64)
    turned[..., 1:] = rows @ lattice.symmetry.rotations.transpose(0, 2, 1)
    return ~wrap_sites(tuple(forms.T[:, :, None, None]), 1, turned).any(axis=2)


def supercell_permutations(lattice: Lattice, hnf: Hnf) -> np.ndarray:
    """Return each distinct permutation of the supercell's sites by an operation that keeps the supercell.

    ``labels[permutation]`` is the same crystal as ``labels``. The identity is first.
    """
    symmetry, sites = lattice.symmetry, supercell_sites(hnf, lattice.nsites)
    keeps = stabiliser(lattice, [hnf])[0]
    cells = sites[:, 1:] @ symmetry.rotations[keeps].transpose(0, 2, 1) + symmetry.shifts[keeps][:, sites[:, 0]]
    images = np.concatenate([symmetry.site_map[keeps][:, sites[:, 0], None], cells], axis=2)
    rows = site_indices(hnf, lattice.nsites, images).reshape(-1, len(sites))
    rows = rows[np.lexsort(rows.T[::-1])]
    return rows[np.append(True, (rows[1:] != rows[:-1]).any(axis=1))]
