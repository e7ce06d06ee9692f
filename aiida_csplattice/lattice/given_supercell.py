"""The supercell that a user asks for, as three integer rows in units of the lattice's primitive vectors."""

import re
from collections.abc import Iterator
from math import prod

import numpy as np
import spglib
from numpy.typing import ArrayLike

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercell_choice import cell_count, extent, turned
from aiida_csplattice.lattice.symmetry import TOLERANCE, call_spglib

#: The most sites in a supercell that a user gives. It keeps a slip of the finger from filling the memory.
MAX_SUPERCELL_SITES = 1_000_000
#: The strain up to which a structure's cell is taken for a supercell. It covers another alloy's lattice constant.
_MOST_STRAIN = 0.06
#: Lattice vectors that are tried for each vector of such a cell, those of the nearest length.
_MOST_VECTORS = 600

_FORMS = "Give AxBxC such as 2x2x2, nine integers, or a structure file."


def unit_cell(lattice: Lattice) -> np.ndarray:
    """Return the cell that a user's multiples refer to: that of the lattice's file, or else the conventional cell."""
    if lattice.given_cell:
        return np.array(lattice.given_cell, dtype=np.int64)
    primitive = np.eye(3, dtype=np.int64)
    crystal = (lattice.cell, lattice.positions, lattice.site_kinds)
    found = call_spglib(spglib.get_symmetry_dataset, crystal, symprec=TOLERANCE)
    if found is None or not lattice.pbc[2]:
        return primitive
    conventional = np.rint(np.linalg.inv(found.transformation_matrix).T).astype(np.int64)
    if cell_count(conventional) == 1:
        return primitive
    # Of the equivalent settings, take the right-handed one that lies most nearly along x, y and z.
    settings = turned(lattice, conventional)
    right_handed = [rows for rows in [*settings, *-settings] if np.linalg.det(rows @ lattice.cell) > 0]
    return max(right_handed, key=lambda rows: np.trace(rows @ lattice.cell).round(6))


def is_written_supercell(text: str) -> bool:
    """Whether text is made of numbers, as ``2x2x2`` is, and so is no file's name."""
    return re.fullmatch(r"[-+\d\s,;xX×*()\[\]]+", text) is not None


def read_supercell(lattice: Lattice, spec: str | ArrayLike) -> np.ndarray:
    """Return the supercell for ``AxBxC``, or for three or nine integers, which are multiples of the `unit_cell`.

    `io.lattices.supercell.load_supercell` takes structures and their files as well.
    """
    text = spec if isinstance(spec, str) else " ".join(map(str, np.ravel(np.array(spec, dtype=object))))
    words = re.findall(r"[^\s,;xX×*()\[\]]+", text)
    unit = unit_cell(lattice)
    if len(words) == 2 and not lattice.pbc[2]:
        words.insert(int(np.abs(unit[:, 2]).argmax()), "1")
    if len(words) not in (3, 9) or not all(re.fullmatch(r"[-+]?\d{1,6}(\.0*)?", word) for word in words):
        raise InputError(f"Cannot read the supercell {text!r:.80}. {_FORMS}")
    numbers = [int(float(word)) for word in words]
    multiples = np.diag(numbers) if len(numbers) == 3 else np.reshape(numbers, (3, 3))
    return checked_supercell(lattice, multiples @ unit)


def checked_supercell(lattice: Lattice, matrix: np.ndarray) -> np.ndarray:
    """Refuse a matrix that is no supercell of the lattice. A slab's gets its vector across the vacuum last."""
    ncells = cell_count(matrix)
    if ncells == 0:
        raise InputError("The supercell has no volume: its vectors lie in one plane.")
    if ncells * lattice.nsites > MAX_SUPERCELL_SITES:
        raise InputError(f"The supercell has {ncells * lattice.nsites:,} sites; the limit is {MAX_SUPERCELL_SITES:,}.")
    if lattice.pbc[2]:
        return matrix
    crosses_vacuum = matrix[:, 2] != 0
    if np.abs(matrix[:, 2]).sum() != 1:
        raise InputError(f"The lattice is a {lattice.geometry}, so a supercell cannot repeat it across the vacuum.")
    return np.vstack([matrix[~crosses_vacuum], [0, 0, 1]])


def matching_supercell(lattice: Lattice, cell: np.ndarray) -> np.ndarray:
    """Return the supercell that has the shape of `cell` (rows, in Å), in any orientation and with the least strain."""
    dimensions = sum(lattice.pbc)
    wanted, basis = cell[:dimensions], lattice.cell[:dimensions]
    checked_supercell(lattice, np.diag([round(extent(wanted) / extent(basis)) or 1, 1, 1]))

    def strain(rows: np.ndarray) -> float:
        vectors = rows @ basis
        squared_stretches = np.linalg.eigvals(np.linalg.solve(wanted @ wanted.T, vectors @ vectors.T)).real
        return float(np.abs(np.log(np.maximum(squared_stretches, 1e-12))).max() / 2)

    unturned = np.rint(wanted @ np.linalg.pinv(basis)).astype(np.int64)
    lies_alike = np.linalg.norm(unturned @ basis - wanted, axis=1) <= _MOST_STRAIN * np.linalg.norm(wanted, axis=1)
    best = unturned if lies_alike.all() else min([unturned, *_similar_bases(basis, wanted)], key=strain)
    if strain(best) > _MOST_STRAIN:
        raise InputError(f"its cell is no supercell of the lattice {lattice.name}, within {_MOST_STRAIN:.0%} of strain")
    matrix = np.eye(3, dtype=np.int64)
    matrix[:dimensions, :dimensions] = best
    return checked_supercell(lattice, matrix)


def _similar_bases(basis: np.ndarray, wanted: np.ndarray) -> Iterator[np.ndarray]:
    """Yield integer rows whose vectors in `basis` have nearly the lengths and angles of the `wanted` ones."""
    lengths = np.linalg.norm(wanted, axis=1)
    reach = ((1 + _MOST_STRAIN) * lengths.max() * np.linalg.norm(np.linalg.pinv(basis), axis=0)).astype(int) + 1
    if prod((2 * reach + 1).tolist()) > 10 * MAX_SUPERCELL_SITES:
        return
    points = np.indices(tuple(2 * reach + 1)).reshape(len(basis), -1).T - reach
    distances = np.linalg.norm(points @ basis, axis=1)
    options = []
    for length in lengths:
        misfits = np.abs(distances / length - 1)
        nearest = np.argsort(misfits, kind="stable")[:_MOST_VECTORS]
        options.append(points[nearest[misfits[nearest] <= _MOST_STRAIN]])
    if not all(map(len, options)):
        return
    # Each vector in turn is the one whose dot products with the vectors so far, and with itself, are nearest.
    metric = wanted @ wanted.T / np.outer(lengths, lengths)
    for first in options[0]:
        rows = [first]
        for row in range(1, len(basis)):
            vectors = options[row] @ basis / lengths[row]
            earlier = np.array(rows) @ basis / lengths[:row, None]
            products = np.column_stack([vectors @ earlier.T, np.square(vectors).sum(axis=1)])
            rows.append(options[row][np.square(products - metric[row, : row + 1]).sum(axis=1).argmin()])
        yield np.array(rows)
