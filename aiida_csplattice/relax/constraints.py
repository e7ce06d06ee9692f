"""What may move in a relaxation: which strains of the cell, and which atoms along which axes."""

import numpy as np
from ase import Atoms

from aiida_csplattice.lattice.slabs import fixed_mask

_RATTLE = 0.05  # Å along each axis: enough to leave a saddle point, too little to change the ordering
_STRAIN = 0.02  # the most of each component, for the same purpose


def free_strains(atoms: Atoms, relax: str) -> np.ndarray:
    """Return an orthonormal basis of the symmetric strains that `relax` allows. The first is the uniform one.

    They act only within the periodic directions, so a sheet keeps its vacuum.
    """
    axes = np.eye(3) if atoms.pbc.all() else np.linalg.qr(atoms.cell.array[atoms.pbc].T)[0].T
    squares = [np.outer(axis, axis) for axis in axes]
    uniform = sum(squares)
    stretches = [sum(squares[:n]) - n * squares[n] for n in range(1, len(axes))]  # at constant volume
    pairs = [(axes[i], axes[j]) for i in range(len(axes)) for j in range(i)]
    shears = [np.outer(first, second) + np.outer(second, first) for first, second in pairs]
    strains = {"ions": [], "volume": [uniform], "full": [uniform, *stretches, *shears]}[relax]
    return np.array([strain / np.linalg.norm(strain) for strain in strains]).reshape(-1, 3, 3)


def free_coordinates(atoms: Atoms, relax: str) -> np.ndarray:
    """Return (atoms, 3): whether each atom may move along x, y and z."""
    return ~fixed_mask(atoms) & (relax != "volume")


def perturbed(atoms: Atoms, rng: np.random.Generator, *, relax: str) -> Atoms:
    """Return a copy that is strained and rattled at random, but only in ways that the relaxation can undo."""
    strains, shaken = free_strains(atoms, relax), atoms.copy()
    shear = rng.uniform(-_STRAIN, _STRAIN, (3, 3))
    deformation = np.eye(3) + np.tensordot(np.tensordot(strains, shear, 2), strains, 1)
    rattle = rng.normal(0, _RATTLE, (len(atoms), 3)) * free_coordinates(atoms, relax)
    shaken.cell, shaken.positions = atoms.cell @ deformation, (atoms.positions + rattle) @ deformation
    return shaken
