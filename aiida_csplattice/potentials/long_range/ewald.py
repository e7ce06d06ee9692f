"""The Coulomb interaction of point charges on the sites of a supercell, by Ewald's sums."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from ase.geometry import minkowski_reduce
from numpy.typing import ArrayLike
from scipy.special import erfc

from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import cartesian
from aiida_csplattice.lattice.supercells import Hnf, hnf_matrix, supercell_sites, wrap_sites

#: e² / (4 π ε0) in eV Å, by CODATA 2018.
COULOMB = 14.399645478425667
#: Both sums end where their Gaussian has fallen to exp(-_REACH²), which is 1e-12.
_REACH = 5.25
#: The inverse width of the screening charge, times the edge of a cube of the cell's volume. It balances the two sums.
_SPLITTING = 4.4
#: A slab is summed in a cell whose vacuum is this many times its longest edge. Its images then add exp(-2 π 4).
_VACUUM_EDGES = 4.0


@dataclass(frozen=True, eq=False)
class PairKernel:
    """A pair interaction in a supercell, summed over its images. It is the same from every primitive cell.

    ``rows[basis, site]`` is the interaction of a basis site of the home cell with a site of the supercell. Values q on
    the sites have the energy ``q @ matrix() @ q / 2``.
    """

    hnf: Hnf
    rows: np.ndarray

    def matrix(self, sites: ArrayLike | None = None) -> np.ndarray:
        """Return the symmetric matrix among some sites of the supercell, by default all."""
        nsites = len(self.rows)
        chosen = supercell_sites(self.hnf, nsites)[slice(None) if sites is None else np.asarray(sites)]
        matrix = np.empty((len(chosen), len(chosen)))
        for row, (basis, *cell) in enumerate(chosen):
            matrix[row] = self.rows[basis, wrap_sites(self.hnf, nsites, chosen - [0, *cell])]
        return matrix

    def periodic_field(self, values: np.ndarray) -> np.ndarray:
        """Return the field at each basis site when every primitive cell has the same `values`."""
        return self.rows @ np.resize(values, self.rows.shape[1])


def coulomb_kernel(lattice: Lattice, hnf: Hnf) -> PairKernel:
    """Return the Coulomb interaction of unit charges in eV, in vacuum.

    A crystal has no surface charge, and a uniform background makes up any net charge. A slab does not repeat across
    its vacuum, and its energy has a meaning only if it is neutral.
    """
    cell = np.array(minkowski_reduce(hnf_matrix(hnf) @ lattice.cell, lattice.pbc)[0])
    positions = cartesian(lattice, supercell_sites(hnf, lattice.nsites))
    if not lattice.pbc[2]:
        cell[2, 2] = 2 * np.ptp(positions[:, 2]) + _VACUUM_EDGES * np.linalg.norm(cell[:2], axis=1).max()
    volume = abs(np.linalg.det(cell))
    alpha = _SPLITTING / volume ** (1 / 3)
    home = positions[: lattice.nsites]

    rows = _real_sum(cell, home, positions, alpha) + _reciprocal_sum(cell, home, positions, alpha)
    rows[np.diag_indices(lattice.nsites)] -= 2 * alpha / np.sqrt(np.pi)  # a charge with its own screening
    rows -= np.pi / (alpha**2 * volume)  # the background
    if not lattice.pbc[2]:  # the field of the slab's dipole (Yeh and Berkowitz, J. Chem. Phys. 111, 3155, 1999)
        rows -= 2 * np.pi / volume * np.square(home[:, None, 2] - positions[:, 2])
    return PairKernel(hnf, COULOMB * rows)


def _real_sum(cell: np.ndarray, home: np.ndarray, positions: np.ndarray, alpha: float) -> np.ndarray:
    """The screened interaction with each image within reach, but for a site's own."""
    inverse, radius = np.linalg.inv(cell), _REACH / alpha
    fractions = (positions - home[:, None]) @ inverse
    offsets = (fractions - np.rint(fractions)) @ cell
    most = np.floor(radius * np.linalg.norm(inverse, axis=0) + 0.5).astype(int)
    total = np.zeros(offsets.shape[:2])
    for image in product(*(range(-n, n + 1) for n in most)):
        distances = np.linalg.norm(offsets + image @ cell, axis=-1)
        near = (distances < radius) & (distances > 1e-8)
        total[near] += erfc(alpha * distances[near]) / distances[near]
    return total


def _reciprocal_sum(cell: np.ndarray, home: np.ndarray, positions: np.ndarray, alpha: float) -> np.ndarray:
    """The interaction with the screening charges. Of the waves k and -k, one is summed and counts twice."""
    longest = 2 * alpha * _REACH
    most = (longest * np.linalg.norm(cell, axis=1) / (2 * np.pi)).astype(int)
    indices = np.indices(tuple(2 * most + 1)).reshape(3, -1).T - most
    waves = 2 * np.pi * indices[len(indices) // 2 + 1 :] @ np.linalg.inv(cell).T
    waves = waves[np.linalg.norm(waves, axis=1) <= longest]
    squares = np.square(waves).sum(axis=1)
    weights = 8 * np.pi / abs(np.linalg.det(cell)) * np.exp(-squares / (4 * alpha**2)) / squares
    own, others = home @ waves.T, positions @ waves.T
    return (weights * np.cos(own)) @ np.cos(others).T + (weights * np.sin(own)) @ np.sin(others).T
