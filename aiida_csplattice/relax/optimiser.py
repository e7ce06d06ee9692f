"""Relax cell and ions in few force calls: BFGS from the Hessian of a spring model.

ASE's optimisers start from a Hessian that knows nothing of the crystal and spend most of their force calls learning
it. Springs between neighbours and an isotropic elastic solid are close to any metal's, up to a factor that the first
step measures.
"""

from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.units import GPa

from aiida_csplattice.relax.checks import absurd_volume, bonds
from aiida_csplattice.relax.constraints import free_coordinates, free_strains

# A typical transition metal. Springs are in eV/Å^2, and fall by 1/e over a fifth of the mean bond length.
_BULK_MODULUS, _SHEAR_MODULUS = 200 * GPa, 60 * GPa
_SPRING, _SPRING_DECAY, _TETHER = 2.0, 5.0, 0.3
# The most that the first step may correct the model's stiffness by.
_LARGEST_RESCALING = 4.0
# Steps beyond these (Å, strain) can leave the start's basin.
_LARGEST_MOVE, _LARGEST_STRAIN = 0.2, 0.06
# Powell's damping: one update keeps at least this share of the curvature, so the Hessian stays positive.
_CURVATURE_KEPT = 0.2
# eV/atom. A step that gains more energy than this may be taken back; less can be single-precision noise.
_ENERGY_NOISE = 2e-4
# Å^3 that an atom of a sheet is taken to fill, since its cell is mostly vacuum.
_ATOM_IN_A_SHEET = 15.0


class NotRelaxed(Exception):
    """The relaxation gave no usable result. The message says why."""


class _Surface:
    """The enthalpy as a function of the strain (first) and of the displacements in the unstrained cell."""

    def __init__(self, atoms: Atoms, relax: str, pressure: float) -> None:
        self.atoms, self.start, self.pressure = atoms, atoms.copy(), pressure
        self.strains, self.free = free_strains(atoms, relax), free_coordinates(atoms, relax)
        self.size = len(self.strains) + int(self.free.sum())
        self.blocks = (slice(len(self.strains)), slice(len(self.strains), None))

    def evaluate(self, point: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Move the atoms there; return the energy, its gradient and the residual that is compared with fmax."""
        atoms, (strain, moves) = self.atoms, (point[block] for block in self.blocks)
        deformation = np.eye(3) + np.tensordot(strain, self.strains, 1)
        atoms.cell = self.start.cell @ deformation
        atoms.positions = (self.start.positions + self._spread(moves)) @ deformation
        if reason := absurd_volume(atoms, self.start.cell.volume):
            raise NotRelaxed(reason)
        virial = np.zeros((3, 3))
        if strain.size:
            virial = atoms.get_stress(voigt=False, apply_constraint=False) * atoms.cell.volume
        forces = atoms.get_forces(apply_constraint=False) if moves.size else np.zeros((len(atoms), 3))
        energy = float(atoms.get_potential_energy(apply_constraint=False))
        pv = self.pressure * atoms.cell.volume
        energy, virial = energy + pv, virial + pv * np.eye(3)
        if not (np.isfinite(energy) and np.isfinite(virial).all() and np.isfinite(forces).all()):
            raise NotRelaxed("absurd result: the energy, a force or the stress is NaN or infinite")
        on_cell = np.tensordot(self.strains, np.linalg.solve(deformation, virial), 2)
        on_ions = (forces @ deformation)[self.free]
        free_virial = np.tensordot(np.tensordot(self.strains, virial, 2), self.strains, 1)
        residual = np.linalg.norm(np.vstack([forces * self.free, free_virial / len(atoms)]), axis=1).max()
        return energy, np.concatenate([on_cell, -on_ions]), float(residual)

    def _spread(self, moves: np.ndarray) -> np.ndarray:
        displacements = np.zeros(self.free.shape)
        displacements[self.free] = moves
        return displacements

    def model_hessian(self) -> np.ndarray:
        hessian, start = np.zeros((self.size, self.size)), self.start
        cell, ions = self.blocks
        moduli = np.array([3 * _BULK_MODULUS, *[2 * _SHEAR_MODULUS] * 5])[cell]
        hessian[cell, cell] = np.diag(moduli * (start.cell.volume if all(start.pbc) else _ATOM_IN_A_SHEET * len(start)))
        if self.free.any():
            hessian[ions, ions] = _springs(start)[np.ix_(self.free.ravel(), self.free.ravel())]
        return hessian

    def limited(self, step: np.ndarray) -> np.ndarray:
        strain, moves = (step[block] for block in self.blocks)
        longest = np.linalg.norm(self._spread(moves), axis=1).max()
        return step / max(1.0, longest / _LARGEST_MOVE, np.abs(strain).max(initial=0.0) / _LARGEST_STRAIN)


def optimise(
    atoms: Atoms,
    *,
    fmax: float,
    max_steps: int,
    relax: str = "full",
    pressure: float = 0.0,
    on_force_call: Callable[[], None] = lambda: None,
) -> tuple[float, int]:
    """Relax `atoms` in place with their calculator, and return the energy and the number of force calls.

    It ends when the forces (eV/Å) and the rows of the virial per atom (eV) are below `fmax`, as with ASE's filters.
    Fixed atoms keep their fractional positions, and the cell changes only along its periodic directions.
    Under a `pressure`, in GPa, the energy is the enthalpy.
    """
    surface = _Surface(atoms, relax, pressure * GPa)
    # Plane-wave calculators refuse a cell that is not periodic, and the vacuum keeps the images apart.
    atoms.pbc = True
    hessian = surface.model_hessian()
    point, step, gradient, energy = np.zeros(surface.size), np.zeros(surface.size), np.zeros(surface.size), np.inf
    for call in range(1, max_steps + 1):
        new_energy, new_gradient, residual = surface.evaluate(point + step)
        on_force_call()
        # Both must say that the step overshot, since a calculator's energy can jump where its forces do not.
        downhill = new_energy < energy + _ENERGY_NOISE * len(atoms) or new_gradient @ step <= 0
        if downhill and residual < fmax:
            return new_energy, call
        if call == 2:
            _rescale(hessian, surface.blocks, step, new_gradient - gradient)
        if call >= 2:
            _update(hessian, step, new_gradient - gradient)
        longest = np.inf if downhill else np.linalg.norm(step) / 2
        if downhill:
            point, energy, gradient = point + step, new_energy, new_gradient
        step = surface.limited(-np.linalg.solve(hessian, gradient))
        step *= min(1.0, longest / np.linalg.norm(step))
    raise NotRelaxed(f"not converged in {max_steps} steps: the largest force is still {residual:.3g} eV/Å")


def _springs(atoms: Atoms) -> np.ndarray:
    first, second, vectors = bonds(atoms)
    lengths = np.linalg.norm(vectors, axis=1)
    nearest = lengths.reshape(len(atoms), -1).min(axis=1).mean()
    stiffness = _SPRING * np.exp(-_SPRING_DECAY * (lengths / nearest - 1))
    blocks = np.einsum("b,bi,bj->bij", stiffness / lengths**2, vectors, vectors)
    hessian = np.zeros((len(atoms), len(atoms), 3, 3))
    np.add.at(hessian, (first, second), -blocks)
    np.add.at(hessian, (first, first), blocks)
    size = 3 * len(atoms)
    return hessian.transpose(0, 2, 1, 3).reshape(size, size) + _TETHER * np.eye(size)


def _rescale(hessian: np.ndarray, blocks: tuple[slice, slice], step: np.ndarray, change: np.ndarray) -> None:
    """Scale the model to the curvature met along the first step, block by block where both have moved."""
    whole = step @ hessian @ step
    for block in blocks:
        expected = step[block] @ hessian[block, block] @ step[block]
        ratio = step[block] @ change[block] / expected if expected > 0.1 * whole else step @ change / whole
        hessian[block, block] *= np.clip(ratio, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING)


def _update(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
    expected = hessian @ step
    curvature, met = step @ expected, step @ change
    if met < _CURVATURE_KEPT * curvature:
        weight = (1 - _CURVATURE_KEPT) * curvature / (curvature - met)
        change = weight * change + (1 - weight) * expected
    hessian += np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curvature
