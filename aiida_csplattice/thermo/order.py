"""Long-range order from the structure factor, and short-range order from pairs of neighbours."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from aiida_csplattice.lattice.canonical import canonical
from aiida_csplattice.lattice.ordering import to_atoms
from aiida_csplattice.lattice.sites import SAME_DISTANCE, cartesian, shell_radii, sites_within
from aiida_csplattice.lattice.supercells import hermite, hnf_matrix
from aiida_csplattice.naming.symmetry import classify
from aiida_csplattice.potentials.clusters.orbits import site_functions
from aiida_csplattice.thermo.cell import Cell
from aiida_csplattice.thermo.supercells import turned

#: `Spectrum.sharpness` at a critical point, by dimension: (2π ξ/L)² with the Ising model's ξ/L of 0.905 and 0.643.
CRITICAL = {1: np.inf, 2: 32.3, 3: 16.3}
BATCHES = 8
_SHELLS = 3
_LARGEST_NAMED = 64  # primitive cells


class Symmetry(NamedTuple):
    """What tells phases apart: the `supercell` of the order, and whether equivalent sites within a cell differ."""

    supercell: tuple[int, ...] = (1, 0, 1, 0, 0, 1)
    within_cell: bool = False


DISORDERED = Symmetry()


def _amplitudes(cell: Cell, values: np.ndarray) -> np.ndarray:
    """Transform (frames, sites, any) less its mean over equivalent sites, to (frames, boxes, *shape, basis, any)."""
    values = values.reshape(len(values), cell.ncells, len(cell.model.mobile), -1)
    alike = (cell.model.orbits[:, None] == cell.model.orbits).astype(np.float32)
    values = values - (alike / alike.sum(axis=1)) @ values.mean(axis=1, keepdims=True)
    return fft.fftn(values.reshape(len(values), cell.boxes, *cell.shape, *values.shape[2:]), axes=(2, 3, 4))


class Spectrum:
    """The structure factor of some frames, summed over species and basis sites, at each of a cell's wave vectors."""

    def __init__(self, cell: Cell, frames: np.ndarray) -> None:
        self.cell, choices = cell, cell.model.tables.choices
        functions = np.zeros((len(choices), choices.max(), choices.max() - 1), dtype=np.float32)
        for basis, count in enumerate(choices):
            functions[basis, :count, : count - 1] = site_functions(count)
        parts = np.array_split(frames, min(BATCHES, len(frames)))
        powers = (np.abs(_amplitudes(cell, functions[cell.basis, part])) ** 2 for part in parts)
        #: (batches, waves). For two species, it is the square of an order parameter that is 1 for perfect order.
        self.batches = np.array([p.sum(axis=-1).mean(axis=(0, 1, 5)).ravel() for p in powers]) / len(cell.points) ** 2
        self.intensity = self.batches.mean(axis=0, dtype=float)
        self.shares = np.bincount(cell.star, self.intensity) / (self.intensity.sum() + 1e-12)

    def sharpness(self, without: int | None = None) -> np.ndarray:
        """Return, for each star, its intensity over that next to it, less one: (2π ξ/L)². Leave one batch out."""
        mean = self.intensity
        if without is not None and len(self.batches) > 1:
            mean = np.delete(self.batches, without % len(self.batches), axis=0).mean(axis=0)
        beside = np.bincount(self.cell.star, mean[self.cell.beside].mean(axis=0))
        return np.bincount(self.cell.star, mean) / (beside + 1e-12) - 1

    def peaks(self) -> np.ndarray:
        """Return the stars that have Bragg peaks, the strongest first."""
        cell = self.cell
        diffuse = np.bincount(cell.star) / len(cell.points)
        found = (self.sharpness() > CRITICAL[cell.model.dimensions]) & (self.shares > np.clip(6 * diffuse, 0.01, 0.5))
        found[0] &= cell.boxes == 1
        return np.flatnonzero(found)[np.argsort(-self.shares[found], kind="stable")]

    def waves(self, stars: np.ndarray) -> np.ndarray:
        """Return the wave vectors of some stars that the present variant of the order has."""
        strongest = np.zeros(len(self.shares))
        np.maximum.at(strongest, self.cell.star, self.intensity)
        return np.flatnonzero(np.isin(self.cell.star, stars) & (self.intensity > 0.2 * strongest[self.cell.star]))

    def symmetry(self, *, whole_stars: bool = False) -> Symmetry:
        """Return the symmetry of the order. By `whole_stars`, L1_0 and L1_2 are alike, and so are their mixtures."""
        cell, stars = self.cell, self.peaks()
        if not len(stars):
            return DISORDERED
        waves = cell.waves[np.isin(cell.star, stars) if whole_stars else self.waves(stars)]
        reciprocal = hnf_matrix(hermite(np.vstack([waves, cell.period * np.eye(3, dtype=np.int64)])))
        supercell = np.rint(cell.period * np.linalg.inv(reciprocal).T).astype(np.int64)
        least = min(map(hermite, turned(cell.model.lattice, supercell)))
        return Symmetry(least, least == DISORDERED.supercell)

    def long_waves(self) -> np.ndarray:
        """Return the wave vectors that phase separation shows at."""
        return np.unique([*self.cell.beside[:, 0], *[0] * (self.cell.boxes > 1)])

    def is_separated(self) -> bool:
        """Whether the composition varies across the cell by more than it does at a critical point."""
        share = self.intensity[self.long_waves()].sum() / (self.intensity.sum() + 1e-12)
        limits = {1: np.inf, 2: 0.3, 3: 1.8 * len(self.cell.points) ** -0.35}
        return bool(share > limits[self.cell.model.dimensions])


def _pattern(cell: Cell, labels: np.ndarray, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the species' weights in the main contrast that some waves make, and its level on each site."""
    filled = np.eye(len(cell.model.species), dtype=np.float32)[cell.species(labels)]
    keep = np.isin(np.arange(len(cell.points)), waves).reshape(*cell.shape, 1, 1)
    field = fft.ifftn(_amplitudes(cell, filled[None]) * keep, axes=(2, 3, 4)).real.reshape(cell.size, -1)
    weights = np.linalg.eigh(field.T @ field)[1][:, -1]
    weights = weights / np.abs(weights).max()
    weights *= np.sign(weights[np.abs(weights) > 0.25][0])
    return weights, field @ weights


def opposed_species(cell: Cell, labels: np.ndarray, waves: np.ndarray) -> tuple[str, str]:
    """Return the two sets of species that some waves part."""
    weights, names = _pattern(cell, labels, waves)[0], np.array(cell.model.species)
    return "+".join(names[weights > 0.25]), "+".join(names[weights < -0.25])


def prototype(cell: Cell, labels: np.ndarray, waves: np.ndarray) -> str:
    """Name the structure that some waves make when each site takes the species that it has most in excess."""
    model, (weights, levels) = cell.model, _pattern(cell, labels, waves)
    ideal = np.empty_like(labels)
    for basis, count in enumerate(model.tables.choices):
        alike, own = levels[model.orbits[cell.basis] == model.orbits[basis]], cell.basis == basis
        ranks = weights[model.species_of[basis, :count]]
        ideal[own] = np.where(levels[own] > (alike.max() + alike.min()) / 2, ranks.argmax(), ranks.argmin())
        if np.ptp(alike) < 0.25 * np.ptp(levels):
            ideal[own] = np.bincount(labels[model.orbits[cell.basis] == model.orbits[basis]]).argmax()
    ordering = canonical(model.lattice, cell.orderings(ideal)[0])
    atoms = to_atoms(model.lattice, ordering)
    return classify(atoms).kind if ordering.ncells <= _LARGEST_NAMED and len(atoms) else "long-period"


class Pairs:
    """The first shells of pairs in a cell, for Warren-Cowley parameters against random `shares` (basis, label)."""

    def __init__(self, cell: Cell, shares: np.ndarray) -> None:
        model, lattice = cell.model, cell.model.lattice
        self.cell, radii = cell, shell_radii(lattice, _SHELLS)
        chances = np.zeros(model.species_of.shape)
        for n, basis in enumerate(model.mobile):
            chances[n, model.species_of[n, : len(model.kept[basis])]] = shares[basis, model.kept[basis]]
        shells: list[list[np.ndarray]] = [[] for _ in radii]
        for n, basis in enumerate(model.mobile):
            for site in sites_within(lattice, basis, radii[-1]):
                if site[0] in model.mobile and tuple(site) > (basis, 0, 0, 0):
                    distance = np.linalg.norm(np.subtract(*cartesian(lattice, [site, (basis, 0, 0, 0)])))
                    pair = np.array([(n, 0, 0, 0), (model.mobile.index(site[0]), *site[1:])])
                    shells[np.searchsorted(radii, distance - 10 * SAME_DISTANCE)].append(cell.indices(pair))
        self.shells = {}
        for number, parts in enumerate(shells, 1):
            if parts := [part for part in parts if part[0, 0] != part[0, 1]]:
                first, second = np.concatenate(parts).T
                expected = chances[cell.basis[first]].T @ chances[cell.basis[second]]
                self.shells[number] = first, second, expected + expected.T

    def warren_cowley(self, frames: np.ndarray) -> dict[str, float]:
        """Return 1 less the number of pairs of two species over that in the random alloy, by shell."""
        names, found = self.cell.model.species, {}
        species = self.cell.species(frames[:: -(-frames.size // (1 << 16))]).astype(np.uint8)
        for number, (first, second, expected) in self.shells.items():
            codes = species[:, first] * np.uint8(len(names)) + species[:, second]
            counts = np.bincount(codes.ravel(), minlength=expected.size).reshape(expected.shape) / len(species)
            for a, b in np.argwhere(np.triu(expected, 1) > 0):
                found[f"sro{number}_{names[a]}_{names[b]}"] = 1 - float((counts[a, b] + counts[b, a]) / expected[a, b])
        return found
