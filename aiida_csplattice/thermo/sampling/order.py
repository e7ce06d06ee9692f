"""Long-range order, from the structure factor.

The *sharpness* of a wave vector k is S(k) / S(k + q) - 1, where q is the cell's shortest wave vector. That is
(2π ξ/L)², for a correlation length ξ in a cell of edge L. At a critical point it has a universal value, whatever the
size of the cell. Above that value the wave vector has a Bragg peak, and below it only diffuse intensity.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import fft
from scipy.linalg import helmert

from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercell_choice import turned
from aiida_csplattice.lattice.supercells import Hnf, hermite, hnf_matrix
from aiida_csplattice.thermo.sampling.cell import Cell

#: The sharpness at a critical point, by dimension, from the Ising model's ξ/L of 0.905 and 0.643. A chain has none.
CRITICAL_SHARPNESS = {1: np.inf, 2: 32.3, 3: 16.3}
#: A Bragg peak holds at least this share of all intensity, and this many times the share of a random alloy.
_LEAST_SHARE, _OVER_RANDOM = 0.01, 6.0
#: A wave vector is part of the present variant of an order if it has this share of the strongest in its star.
_OF_STRONGEST = 0.2
_FEW_ATOMS = 10
_PRIMITIVE_CELL = (1, 0, 1, 0, 0, 1)
#: All intensity below this is the rounding of single precision. One odd atom in a cell gives about 1.
_ROUNDING = 1e-2


class Symmetry(NamedTuple):
    """What tells ordered phases apart: their `supercell`, or that equivalent sites of the primitive cell differ."""

    supercell: Hnf = _PRIMITIVE_CELL
    within_cell: bool = False

    @property
    def ncells(self) -> int:
        """The number of primitive cells in the supercell."""
        return self.supercell[0] * self.supercell[2] * self.supercell[5]

    def fits(self, cell: Cell) -> bool:
        """Whether the order can set in within a cell."""
        return cell.fits(Ordering(self.supercell, b""))


DISORDERED = Symmetry()


def amplitudes(cell: Cell, values: np.ndarray) -> np.ndarray:
    """Fourier transform (frames, sites, any) to (frames, *shape, basis, any).

    The mean over each kind of site is taken out first, since sites that differ by nature are no sign of order.
    Frozen sites count as nothing.
    """
    sites = cell.model.sites
    values = values.reshape(len(values), cell.ncells, sites.count, -1)
    alike = (sites.kind[:, None] == sites.kind).astype(np.float32)
    values = values - (alike / alike.sum(axis=1)) @ values.mean(axis=1, keepdims=True)
    values[:, :, ~sites.is_free] = 0
    return fft.fftn(values.reshape(len(values), *cell.shape, *values.shape[2:]), axes=(1, 2, 3))


def intensities(cell: Cell, frames: np.ndarray) -> np.ndarray:
    """Return the structure factor (frames, waves), summed over the species and the basis sites."""
    sites = cell.model.sites
    # The species' indicators add up to 1, so one fewer orthonormal combination holds all their intensity.
    combinations = helmert(len(sites.species)).T.astype(np.float32)[sites.species_of]
    transformed = amplitudes(cell, combinations[cell.basis, frames]).reshape(len(frames), cell.ncells, -1)
    parts = transformed.view(np.float32)
    return np.einsum("fwc,fwc->fw", parts, parts) / cell.ncells


def overlap(cell: Cell, first: np.ndarray, second: np.ndarray) -> float:
    """Return how alike two frames are: 1 if they are the same, and 0 if they agree only by chance.

    It is damped where hardly any atoms differ from the rest, since a few can agree by chance.
    """
    is_free = cell.model.sites.is_free[cell.basis]
    kind = cell.model.sites.kind[cell.basis]
    by_chance = 0.0
    for own in (kind == each for each in np.unique(kind[is_free])):
        counts = [np.bincount(frame[own], minlength=cell.model.sites.most_labels) for frame in (first, second)]
        by_chance += counts[0] @ counts[1] / own.sum()
    agreeing = np.count_nonzero((first == second) & is_free)
    return float((agreeing - by_chance) / (is_free.sum() - by_chance + _FEW_ATOMS))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The mean structure factor of some frames, at each of a cell's wave vectors."""

    cell: Cell
    intensity: np.ndarray

    @classmethod
    def of(cls, cell: Cell, frames: np.ndarray) -> Self:
        """Measure it on frames (frames, sites)."""
        return cls(cell, intensities(cell, frames).mean(axis=0, dtype=float))

    @cached_property
    def shares(self) -> np.ndarray:
        """Each star's share of all intensity. Over the Bragg peaks, that is the square of an order parameter."""
        return self.cell.waves.sum_by_star(self.intensity) / (self.intensity.sum() + _ROUNDING)

    @cached_property
    def nearness(self) -> np.ndarray:
        """Each star's sharpness over the critical one; 0 for a star too weak to be a Bragg peak."""
        waves = self.cell.waves
        beside = waves.sum_by_star(self.intensity[waves.beside].mean(axis=0))
        sharpness = waves.sum_by_star(self.intensity) / (beside + 1e-12) - 1
        random_share = np.bincount(waves.star) / self.cell.ncells
        is_strong = self.shares > np.clip(_OVER_RANDOM * random_share, _LEAST_SHARE, 0.5)
        return np.where(is_strong, sharpness, 0) / CRITICAL_SHARPNESS[self.cell.model.dimensions]

    @cached_property
    def peaks(self) -> np.ndarray:
        """The stars that have Bragg peaks, the strongest first."""
        found = np.flatnonzero(self.nearness > 1)
        return found[np.argsort(-self.shares[found], kind="stable")]

    @property
    def long_waves(self) -> float:
        """The intensity at the shortest wave vectors."""
        return float(self.intensity[self.cell.waves.beside[:, 0]].mean())

    def share_repeating(self, symmetry: Symmetry) -> float:
        """Return the share of the intensity, beyond chance, that repeats with a supercell in its best orientation."""
        waves, total = self.cell.waves, self.intensity.sum() + _ROUNDING
        shares = []
        for supercell in turned(self.cell.model.lattice, hnf_matrix(symmetry.supercell)):
            repeats = ~(waves.numerators @ supercell.T % waves.period).any(axis=1)
            if repeats.sum() == symmetry.ncells:  # or else the cell does not fit it
                shares.append(self.intensity[repeats].sum() / total - repeats.mean())
        return float(max(shares, default=0.0))

    def present_waves(self, stars: np.ndarray) -> np.ndarray:
        """Return the wave vectors of some stars that the present variant of the order has."""
        star = self.cell.waves.star
        strongest = np.zeros(len(self.shares))
        np.maximum.at(strongest, star, self.intensity)
        return np.flatnonzero(np.isin(star, stars) & (self.intensity > _OF_STRONGEST * strongest[star]))

    def symmetry(self, least_nearness: float = 1.0) -> Symmetry:
        """Return the symmetry of the order: its reciprocal lattice is what the stars of this nearness span."""
        peaks = np.flatnonzero(self.nearness > least_nearness)
        if not len(peaks):
            return DISORDERED
        waves = self.cell.waves
        spanning = np.vstack([waves.numerators[self.present_waves(peaks)], waves.period * np.eye(3, dtype=int)])
        return _spanned(self.cell.model.lattice, hermite(spanning), waves.period)


@lru_cache(maxsize=1024)
def _spanned(lattice: Lattice, reciprocal: Hnf, period: int) -> Symmetry:
    supercell = np.rint(period * np.linalg.inv(hnf_matrix(reciprocal)).T).astype(np.int64)
    return _with_supercell(lattice, supercell)


def symmetry_of(lattice: Lattice, ordering: Ordering) -> Symmetry:
    """Return the symmetry of a canonical ordering, which is taken to be ordered."""
    return _with_supercell(lattice, hnf_matrix(ordering.hnf))


def _with_supercell(lattice: Lattice, supercell: np.ndarray) -> Symmetry:
    least = min(map(hermite, turned(lattice, supercell)))
    return Symmetry(least, within_cell=least == _PRIMITIVE_CELL)
