"""The disordered cells whose energies would say most about the random alloy."""

from collections.abc import Container
from itertools import compress

import numpy as np

from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.composition.allowed import are_allowed
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercell_choice import shortest_vector
from aiida_csplattice.lattice.supercells import hnf_matrix
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.selection.outcome import Choice
from aiida_csplattice.selection.space import atom_fractions, random_orderings

_ATOMS = 32  # at least: smaller cells relax as ordered phases do, and their energies are too low
_CELLS = 4  # primitive ones at least
_TRIES = 8  # compositions for each cell size
_SIZES = 0.9  # of the largest, down to which cells are offered
_OFFERED = 24  # at least
_SHUFFLES = 100


def disordered_cells(
    potential: Potential, spent: Container[Ordering], count: int, *, max_atoms: int, composition: str | None, seed: int
) -> list[Choice]:
    """Choose `count` nearly random cells greedily, each to reduce most the posterior variance of the random alloy."""
    if count == 0:
        return []
    rng = np.random.default_rng(seed)
    cells = _cells(potential.lattice, max(2 * count, _OFFERED), max_atoms, composition, rng)
    typical = dict(_most_typical(potential, cell, rng) for cell in cells)
    pool = [ordering for ordering in typical if ordering not in spent]
    posterior = potential.posterior(pool)
    rows, left = np.vstack([posterior.factor, *typical.values()]), np.ones(len(pool), dtype=bool)
    covariance = rows @ posterior.factor.T  # of the cells and then of the random alloys, with the cells
    chosen = []
    for _ in range(min(count, len(pool))):
        variances = covariance.diagonal() + posterior.noise**2 + 1e-14
        best = int(np.argmax(np.where(left, np.square(covariance[len(pool) :]).sum(axis=0) / variances, -1.0)))
        covariance = covariance - np.outer(covariance[:, best], covariance[best]) / variances[best]
        left[best] = False
        mean, std = float(posterior.mean[best]), float(posterior.std[best])
        chosen.append(
            Choice(pool[best], "A disordered cell, for the energy of the random alloy.", "random", mean, std, 0.0)
        )
    return chosen


def _cells(
    lattice: Lattice, count: int, max_atoms: int, composition: str | None, rng: np.random.Generator
) -> list[Ordering]:
    """Return the better mixed among random orderings in large compact cells; long thin ones are superlattices."""
    atoms = max(max_atoms, _ATOMS, _CELLS * lattice.nsites)
    window, sizes = CompositionWindow.parse(composition, lattice), lattice.max_cells(atoms)
    found = random_orderings(lattice, window, rng, max_atoms=atoms, tries=sizes * max(_TRIES, count // 4))
    largest = max((ordering.ncells for ordering in found), default=0)
    found = [ordering for ordering in found if ordering.ncells >= _SIZES * largest]
    shortest = {hnf: shortest_vector(lattice, hnf_matrix(hnf)) for hnf in {ordering.hnf for ordering in found}}
    found = sorted(found, key=lambda ordering: -shortest[ordering.hnf])[: 2 * count]
    purity = np.square(atom_fractions(lattice, found)[0]).sum(axis=1)
    return [found[index] for index in np.argsort(purity, kind="stable")[:count]]


def _most_typical(potential: Potential, cell: Ordering, rng: np.random.Generator) -> tuple[Ordering, np.ndarray]:
    """Return the shuffle of a cell that the potential can tell least from the mean of its shuffles, and that mean's row
    of the posterior's factor."""
    lattice = potential.lattice
    labels, sublattices = np.tile(cell.array.ravel(), (_SHUFFLES, 1)), np.tile(lattice.sublattices, cell.ncells)
    for sublattice in set(lattice.sublattices):
        labels[1:, sublattices == sublattice] = rng.permuted(labels[1:, sublattices == sublattice], axis=1)
    shuffles = [Ordering(cell.hnf, row.tobytes()) for row in labels]
    shuffles = list(compress(shuffles, are_allowed(lattice, shuffles)))
    factor = potential.posterior(shuffles).factor
    nearest = int(np.argmin(np.square(factor - factor.mean(axis=0)).sum(axis=1)))
    return canonical_many(lattice, [shuffles[nearest]])[0], factor.mean(axis=0)
