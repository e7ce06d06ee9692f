"""The one way to name a structure for people."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from aiida_csplattice.formulas import formula
from aiida_csplattice.lattice.ordering import Ordering, to_atoms
from aiida_csplattice.lattice.parent import VACANCY, Lattice
from aiida_csplattice.lattice.supercells import hnf_matrix
from aiida_csplattice.naming.symmetry import classify


def structure_name(atoms: Atoms, identifier: str | None = None) -> str:
    """Name a structure by its reduced formula, its prototype or else space group, and the start of its UUID.

    >>> from ase.build import bulk
    >>> structure_name(bulk("TaMo", "cesiumchloride", a=3.2), "1a2b3c4d-5e6f"), structure_name(bulk("Cu"))
    ('MoTa (B2, 1a2b3c4d)', 'Cu (fcc)')
    """
    details = [classify(atoms).kind, *([identifier[:8]] if identifier else [])]
    return f"{formula(atoms, reduce=True)} ({', '.join(details)})"


def ordering_name(lattice: Lattice, ordering: Ordering, identifier: str | None = None) -> str:
    """Name an ordering as `structure_name` does or, on a slab, by its coverage and its cell: "1/4 ML O (2×2)"."""
    if lattice.geometry != "slab":
        return structure_name(to_atoms(lattice, ordering), identifier)
    details = [surface_cell(lattice, ordering), *([identifier[:8]] if identifier else [])]
    return f"{coverage_text(lattice, ordering)} ({', '.join(details)})"


def coverages(lattice: Lattice, ordering: Ordering) -> dict[str, Fraction]:
    """Return each element's atoms on a slab's active sites, in ML: per primitive surface cell. Others have none."""
    if lattice.geometry != "slab":
        return {}
    sites = lattice.allowed * ordering.ncells
    counts = Counter(site[label] for site, label in zip(sites, ordering.labels, strict=True) if len(site) > 1)
    elements = sorted({name for basis in lattice.active for name in lattice.allowed[basis]} - {VACANCY})
    return {name: Fraction(counts[name], ordering.ncells) for name in elements}


def coverage_text(lattice: Lattice, ordering: Ordering) -> str:
    """Write a slab's coverages, as in "1/4 ML O". The substrate's own elements are left out, so that is "clean"."""
    substrate = {site[0] for site in lattice.allowed if len(site) == 1}
    amounts = coverages(lattice, ordering)
    named = [name for name in amounts if name not in substrate] or list(amounts)  # such as adatoms of the substrate
    return " + ".join(f"{amounts[name]} ML {name}" for name in named if amounts[name]) or "clean"


def surface_cell(lattice: Lattice, ordering: Ordering) -> str:
    """Name a supercell of a surface as Wood does, "2×1" or "√3×√3", or else by its matrix."""
    matrix = hnf_matrix(ordering.hnf)
    sides = [tuple(np.gcd.reduce(matrix @ rotation.T)[:2].tolist()) for rotation in lattice.symmetry.rotations]
    if straight := [pair for pair in sides if math.prod(pair) == ordering.ncells]:
        return "{}×{}".format(*max(straight))
    small, large = (minkowski_reduce(cell, lattice.pbc)[0][:2] for cell in (lattice.cell, matrix @ lattice.cell))
    squares = np.sort(np.square(large).sum(axis=1))[::-1] / np.square(small).sum(axis=1).min()
    if np.allclose(squares, squares.round()) and np.isclose(*np.square(small).sum(axis=1)):
        return "×".join(f"{n**0.5:g}" if (n**0.5).is_integer() else f"√{n:g}" for n in squares.round().tolist())
    return "[{} {}; {} {}]".format(*matrix[:2, :2].ravel())
