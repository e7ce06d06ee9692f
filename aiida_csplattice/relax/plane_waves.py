"""What a plane-wave code needs to know of a cell: its k-points, how to share them out, and a slab's dipole."""

from itertools import product
from math import ceil, prod

import numpy as np
import spglib
from ase import Atoms

from aiida_csplattice.lattice.symmetry import call_spglib

# Å^3. Each group of ranks holds all bands of a k-point, so a group gets at least one rank for this much of the cell.
_VOLUME_PER_RANK = 40.0
# If the k-points do not divide evenly, some groups wait in the last pass. They must work this share of the time.
_LEAST_BUSY_SHARE = 0.8
# Å, as VASP's SYMPREC. The faces of a relaxed slab may be this unlike and still have no dipole.
_SYMMETRY_TOLERANCE, _FACE_TOLERANCE = 1e-5, 1e-3


def k_mesh(atoms: Atoms, kspacing: float) -> list[int]:
    """Return the mesh of VASP's KSPACING rule, with one point across a vacuum."""
    points = np.ceil(np.round(2 * np.pi * atoms.cell.reciprocal().lengths() / kspacing, 5))
    return np.where(atoms.pbc, np.maximum(points, 1), 1).astype(int).tolist()


def cheapest_mesh(atoms: Atoms, kspacing: float) -> list[int]:
    """Return `k_mesh`, or a denser mesh that has the crystal's symmetry, whichever has fewer distinct points.

    In a centred cell the plain mesh often lacks that symmetry, so that fewer of its points are equivalent.
    """
    plain = k_mesh(atoms, kspacing)
    found = atoms.pbc.all() and call_spglib(spglib.get_symmetry, _cell(atoms), symprec=_SYMMETRY_TOLERANCE)
    if not found:
        return plain
    meshes = np.array(list(product(*(range(points, max(plain) + 1) for points in plain))))
    for rotation in np.unique(found["rotations"], axis=0):
        # A mesh stands for a supercell, and has a symmetry if that supercell does.
        remainders = rotation * meshes[:, None, :] % meshes[:, :, None]
        meshes = meshes[~remainders.any(axis=(1, 2))]
    symmetric = meshes[meshes.prod(axis=1).argmin()].tolist()
    if symmetric == plain:
        return plain
    return min(plain, symmetric, key=lambda mesh: _irreducible_points(atoms, mesh, symmetry=True))


def k_groups(atoms: Atoms, mesh: list[int], ranks: int, *, symmetry: bool, multiple: int = 1) -> int:
    """Return into how many groups to divide the ranks, each with its own k-points and a `multiple` of ranks.

    k-points need no communication, so the more groups the better, unless memory runs short or groups stand idle.
    """
    points = _irreducible_points(atoms, mesh, symmetry=symmetry)
    most_in_memory = int(ranks * _VOLUME_PER_RANK / atoms.cell.volume)
    for groups in range(min(points, most_in_memory), 1, -1):
        busy_share = points / (groups * ceil(points / groups))
        if ranks % (groups * multiple) == 0 and busy_share >= _LEAST_BUSY_SHARE:
            return groups
    return 1


def _irreducible_points(atoms: Atoms, mesh: list[int], *, symmetry: bool) -> int:
    found = symmetry and call_spglib(spglib.get_ir_reciprocal_mesh, mesh, _cell(atoms), symprec=_SYMMETRY_TOLERANCE)
    # Time reversal halves the mesh even without symmetry.
    return len(set(found[0])) if found else (prod(mesh) + 1) // 2


def faces_differ(atoms: Atoms) -> bool:
    """Tell whether this is a slab that no symmetry turns over, so that it can have a dipole across its vacuum."""
    if atoms.pbc.all():
        return False
    found = call_spglib(spglib.get_symmetry, _cell(atoms), symprec=_FACE_TOLERANCE)
    return not found or not (found["rotations"][:, 2] == (0, 0, -1)).all(axis=1).any()


def vacuum_centre(atoms: Atoms) -> float:
    """Return the middle of a slab's vacuum, as a fraction of the third cell vector."""
    heights = np.sort(atoms.get_scaled_positions(wrap=False)[:, 2] % 1.0)
    gaps = np.diff(heights, append=heights[0] + 1)
    return float(heights[gaps.argmax()] + gaps.max() / 2) % 1.0


def with_vacuum_of(start: Atoms, relaxed: Atoms) -> Atoms:
    """Return a relaxed sheet with its own plane and bonds, in the middle of a cell with the start's third vector."""
    sheet = relaxed.copy()
    # Gather the atoms on one side of the vacuum, in case some have been wrapped across it.
    fractions = sheet.get_scaled_positions(wrap=False)
    fractions[:, 2] = (fractions[:, 2] - vacuum_centre(sheet)) % 1.0
    sheet.set_scaled_positions(fractions)
    sheet.rotate(np.cross(*sheet.cell[:2]), np.cross(*start.cell[:2]), rotate_cell=True)
    sheet.cell[2] = start.cell[2]
    sheet.center(axis=2)
    return sheet


def _cell(atoms: Atoms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers
