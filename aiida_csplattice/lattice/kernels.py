"""Compiled integer kernels for supercells and canonical forms. `supercells` explains the index conventions."""

import numpy as np

from aiida_csplattice.jit import kernel


@kernel
def wrap_cell(hnf: np.ndarray, i: int, j: int, k: int) -> tuple[int, int, int]:
    """Return the primitive cell of the supercell that is a copy of (i, j, k)."""
    layer = k // hnf[5]
    row = (j - layer * hnf[4]) // hnf[2]
    return (i - layer * hnf[3] - row * hnf[1]) % hnf[0], j - layer * hnf[4] - row * hnf[2], k - layer * hnf[5]


@kernel
def cell_index(hnf: np.ndarray, i: int, j: int, k: int) -> int:
    """Return the index in the supercell of primitive cell (i, j, k)."""
    i, j, k = wrap_cell(hnf, i, j, k)
    return (k * hnf[2] + j) * hnf[0] + i


@kernel
def hermite_rows(rows: np.ndarray, hnf: np.ndarray) -> bool:
    """Write the Hermite form of three or more integer `rows` to `hnf`, destroying them. False if they are coplanar."""
    for column in range(2, -1, -1):
        for other in range(len(rows)):
            if column <= other < 3:
                continue
            while rows[other, column] != 0:
                quotient = rows[column, column] // rows[other, column]
                for axis in range(column + 1):
                    remainder = rows[column, axis] - quotient * rows[other, axis]
                    rows[column, axis] = rows[other, axis]
                    rows[other, axis] = remainder
        if rows[column, column] == 0:
            return False
        if rows[column, column] < 0:
            for axis in range(3):
                rows[column, axis] = -rows[column, axis]
    quotient = rows[2, 1] // rows[1, 1]
    hnf[0], hnf[2], hnf[5] = rows[0, 0], rows[1, 1], rows[2, 2]
    hnf[1] = rows[1, 0] % rows[0, 0]
    hnf[3] = (rows[2, 0] - quotient * rows[1, 0]) % rows[0, 0]
    hnf[4] = rows[2, 1] - quotient * rows[1, 1]
    return True


@kernel
def _rotate_supercell(hnf: np.ndarray, rotation: np.ndarray, rows: np.ndarray, rotated: np.ndarray) -> None:
    for axis in range(3):
        rows[0, axis] = rotation[axis, 0] * hnf[0]
        rows[1, axis] = rotation[axis, 0] * hnf[1] + rotation[axis, 1] * hnf[2]
        rows[2, axis] = rotation[axis, 0] * hnf[3] + rotation[axis, 1] * hnf[4] + rotation[axis, 2] * hnf[5]
    hermite_rows(rows, rotated)


@kernel
def _compare(first: np.ndarray, second: np.ndarray) -> int:
    for index in range(6):
        if first[index] != second[index]:
            return first[index] - second[index]
    return 0


@kernel
def least_supercells(hnfs: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """Mark each supercell that no rotation turns into a lexicographically smaller one."""
    keep = np.ones(len(hnfs), dtype=np.bool_)
    rows, rotated = np.empty((3, 3), np.int64), np.empty(6, np.int64)
    for index in range(len(hnfs)):
        for operation in range(len(rotations)):
            _rotate_supercell(hnfs[index], rotations[operation], rows, rotated)
            if _compare(rotated, hnfs[index]) < 0:
                keep[index] = False
                break
    return keep


@kernel
def cell_point(hnf: np.ndarray, cell: int) -> tuple[int, int, int]:
    """Return (i, j, k) of the primitive cell with this index."""
    return cell % hnf[0], cell // hnf[0] % hnf[2], cell // (hnf[0] * hnf[2])


@kernel
def _compare_moved(hnf: np.ndarray, labels: np.ndarray, move: int, other: np.ndarray, nsites: int) -> int:
    """Compare `labels`, translated by primitive cell `move`, lexicographically with `other`."""
    di, dj, dk = cell_point(hnf, move)
    site = 0
    for k in range(hnf[5]):
        for j in range(hnf[2]):
            for i in range(hnf[0]):
                source = cell_index(hnf, i + di, j + dj, k + dk) * nsites
                for basis in range(nsites):
                    if labels[source + basis] != other[site]:
                        return -1 if labels[source + basis] < other[site] else 1
                    site += 1
    return 0


@kernel
def _read_cell(hnf: np.ndarray, labels: np.ndarray, move: int, cell: np.ndarray, out: np.ndarray, nsites: int) -> None:
    """Write the labels of supercell `cell`, placed at primitive cell `move` of the ordering, to `out`."""
    di, dj, dk = cell_point(hnf, move)
    for index in range(cell[0] * cell[2] * cell[5]):
        i, j, k = cell_point(cell, index)
        source = cell_index(hnf, i + di, j + dj, k + dk) * nsites
        for basis in range(nsites):
            out[index * nsites + basis] = labels[source + basis]


@kernel
def _primitive_supercell(hnf: np.ndarray, labels: np.ndarray, nsites: int) -> np.ndarray:
    primitive, rows = hnf.copy(), np.empty((4, 3), np.int64)
    for move in range(1, hnf[0] * hnf[2] * hnf[5]):
        i, j, k = cell_point(hnf, move)
        if cell_index(primitive, i, j, k) != 0 and _compare_moved(hnf, labels, move, labels, nsites) == 0:
            rows[0, 0], rows[0, 1], rows[0, 2] = primitive[0], 0, 0
            rows[1, 0], rows[1, 1], rows[1, 2] = primitive[1], primitive[2], 0
            rows[2, 0], rows[2, 1], rows[2, 2] = primitive[3], primitive[4], primitive[5]
            rows[3, 0], rows[3, 1], rows[3, 2] = i, j, k
            hermite_rows(rows, primitive)
    return primitive


@kernel
def canonicalise(
    hnf: np.ndarray, labels: np.ndarray, rotations: np.ndarray, site_map: np.ndarray, shifts: np.ndarray
) -> int:
    """Overwrite `hnf` and the start of `labels` with the canonical form, and return its number of sites."""
    nsites = site_map.shape[1]
    primitive = _primitive_supercell(hnf, labels, nsites)
    ncells = primitive[0] * primitive[2] * primitive[5]
    start, image = np.empty(ncells * nsites, np.uint8), np.empty(ncells * nsites, np.uint8)
    _read_cell(hnf, labels, np.int64(0), primitive, start, nsites)
    rows, rotated = np.empty((3, 3), np.int64), np.empty(6, np.int64)
    for operation in range(len(rotations)):
        r = rotations[operation]
        _rotate_supercell(primitive, r, rows, rotated)
        order = -1 if operation == 0 else _compare(rotated, hnf)
        if order > 0:
            continue
        for index in range(6):
            hnf[index] = rotated[index]
        for cell in range(ncells):
            i, j, k = cell_point(primitive, cell)
            for basis in range(nsites):
                target = cell_index(
                    hnf,
                    r[0, 0] * i + r[0, 1] * j + r[0, 2] * k + shifts[operation, basis, 0],
                    r[1, 0] * i + r[1, 1] * j + r[1, 2] * k + shifts[operation, basis, 1],
                    r[2, 0] * i + r[2, 1] * j + r[2, 2] * k + shifts[operation, basis, 2],
                )
                image[target * nsites + site_map[operation, basis]] = start[cell * nsites + basis]
        for move in range(ncells):
            if (order < 0 and move == 0) or _compare_moved(hnf, image, move, labels, nsites) < 0:
                _read_cell(hnf, image, move, hnf, labels, nsites)
    return ncells * nsites


@kernel
def canonicalise_all(
    hnfs: np.ndarray,
    labels: np.ndarray,
    starts: np.ndarray,
    rotations: np.ndarray,
    site_map: np.ndarray,
    shifts: np.ndarray,
) -> np.ndarray:
    """Apply `canonicalise` to orderings whose labels begin at `starts` in one flat array; return their new sizes."""
    sizes = np.empty(len(hnfs), np.int64)
    for index in range(len(hnfs)):
        sizes[index] = canonicalise(hnfs[index], labels[starts[index] :], rotations, site_map, shifts)
    return sizes
