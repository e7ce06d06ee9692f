"""Orderings: a supercell and one small integer for each of its sites."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import cartesian
from aiida_csplattice.lattice.slabs import fix_atoms
from aiida_csplattice.lattice.supercells import Hnf, hnf_matrix, supercell_sites

_DIGITS = b"0123456789abcdef"
_TO_TEXT = bytes.maketrans(bytes(range(len(_DIGITS))), _DIGITS)
_FROM_TEXT = bytes.maketrans(_DIGITS, bytes(range(len(_DIGITS))))


class Ordering(NamedTuple):
    """A periodic filling of a lattice. ``labels[cell * nsites + basis]`` indexes ``lattice.allowed[basis]``.

    Two orderings are the same crystal when their canonical forms are equal.
    """

    hnf: Hnf
    labels: bytes

    @property
    def ncells(self) -> int:
        """The number of primitive cells."""
        return self.hnf[0] * self.hnf[2] * self.hnf[5]

    @property
    def array(self) -> np.ndarray:
        """The labels as a read-only array."""
        return np.frombuffer(self.labels, dtype=np.uint8)

    @property
    def key(self) -> str:
        """The ordering as text, such as ``2-1-1-1-0-1:01``."""
        return "-".join(map(str, self.hnf)) + ":" + self.labels.translate(_TO_TEXT).decode()

    @classmethod
    def from_key(cls, key: str) -> "Ordering":
        """Undo `key`."""
        hnf, labels = key.split(":")
        return cls(tuple(map(int, hnf.split("-"))), labels.encode().translate(_FROM_TEXT))


def to_atoms(lattice: Lattice, ordering: Ordering, supercell: np.ndarray | None = None) -> Atoms:
    """Return the ordering on ideal sites, in a right-handed cell, sorted by element.

    The cell is the most compact one, unless a `supercell` with the ordering's Hermite form gives its vectors.
    It has the lattice's `pbc`, and ASE's constraints on the atoms of fixed sites.
    """
    sites = supercell_sites(ordering.hnf, lattice.nsites)
    elements = lattice.element_index[sites[:, 0], ordering.array]
    order = np.argsort(elements, kind="stable")[np.count_nonzero(elements < 0) :]
    if supercell is None:
        cell = np.array(minkowski_reduce(hnf_matrix(ordering.hnf) @ lattice.cell, lattice.pbc)[0])
    else:
        cell = (supercell @ lattice.cell).round(12) + 0.0  # so that a cube is written with zeros
    if np.linalg.det(cell) < 0:
        cell = -cell if lattice.pbc[2] else cell[[1, 0, 2]]
    symbols = [lattice.elements[index] for index in elements[order]]
    atoms = Atoms(symbols, cartesian(lattice, sites[order]), cell=cell, pbc=lattice.pbc)
    atoms.wrap()
    if lattice.has_fixed_sites:
        fix_atoms(atoms, lattice.fixed[sites[order, 0]])
    return atoms


def element_counts(lattice: Lattice, orderings: Sequence[Ordering]) -> np.ndarray:
    """Return the number of atoms of each of ``lattice.elements`` in each ordering's cell."""
    labels = np.frombuffer(b"".join(ordering.labels for ordering in orderings), dtype=np.uint8)
    sizes = np.array([len(ordering.labels) for ordering in orderings], dtype=np.int64)
    columns = len(lattice.elements) + 1
    species = lattice.element_index[np.arange(lattice.nsites), labels.reshape(-1, lattice.nsites)].ravel() + 1
    bins = np.repeat(np.arange(len(orderings)) * columns, sizes) + species
    return np.bincount(bins, minlength=len(orderings) * columns).reshape(-1, columns)[:, 1:]
