"""One search in progress: what every method reads, and the pool that they all add to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from aiida_csplattice.hull.lower import FLAT
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.terms import Terms
from aiida_csplattice.search.budget import Budget
from aiida_csplattice.search.pool import Pool
from aiida_csplattice.search.settings import SearchSettings
from aiida_csplattice.search.tables import Tables, build_tables

_CONFINED_FACETS = 2000  # that are looked at to find those in a composition window


@dataclass(frozen=True, eq=False)
class Problem:
    """The `potential`, the `settings`, the `pool` of what has been found, where to `report` progress, and `notes`.

    Chemical potentials come from the hull of the `guide`. That is the pool itself, unless the pool is confined to a
    composition window: the hull of one composition, for instance, has no slope.
    """

    potential: Potential
    settings: SearchSettings
    pool: Pool
    guide: Pool
    report: Callable[[str], None]
    notes: list[str] = field(default_factory=list)

    @property
    def lattice(self) -> Lattice:
        """The potential's lattice."""
        return self.potential.lattice

    @cached_property
    def terms(self) -> Terms:
        """The potential's terms."""
        return self.potential.terms()

    @cached_property
    def tables(self) -> Tables:
        """The terms as flat arrays."""
        return build_tables(self.lattice, self.terms)

    @property
    def max_cells(self) -> int:
        """The most primitive cells of an ordering."""
        return self.lattice.max_cells(self.settings.max_atoms)

    def atoms_covered(self, ncells: int) -> int:
        """Return the size in atoms up to which all orderings have at most `ncells` primitive cells."""
        if ncells >= self.max_cells:
            return self.settings.max_atoms
        return (ncells + 1) * max(self.lattice.fewest_atoms, 1) - 1 if ncells else 0

    def wanted(self, counts: np.ndarray) -> np.ndarray:
        """Return whether cells with these atom counts are small enough and in the composition window."""
        return self.pool.composition.admits(counts, self.settings.max_atoms)

    def count_ranges(self, ncells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the composition window's `count_ranges` for `ncells` cells."""
        return self.pool.composition.count_ranges(self.lattice, ncells, self.settings.max_atoms)

    def most_atoms(self, ncells: int) -> tuple[int, ...]:
        """Return for each element a count that no wanted composition of `ncells` cells exceeds."""
        atoms, lower, upper = self.count_ranges(ncells)
        left_by_others = atoms[:, None] - lower.sum(axis=1, keepdims=True) + lower
        return tuple(np.minimum(upper, left_by_others).max(axis=0).tolist())

    def may_fit(self, ncells: int) -> bool:
        """Whether `ncells` cells may hold a wanted composition."""
        return len(self.count_ranges(ncells)[0]) > 0

    def offer(self, orderings: Sequence[Ordering], method: str) -> list[Ordering]:
        """Evaluate orderings in double precision, add them to the pool, and return the new vertices."""
        counts = element_counts(self.lattice, orderings)
        rows = np.flatnonzero(counts.any(axis=1) & (self.wanted(counts) | (method == "known") | self.is_confined))
        orderings = [orderings[row] for row in rows.tolist()]
        energies = self.potential.energies(orderings)
        if self.is_confined:
            self.guide.add(orderings, energies, method)
            rows = np.flatnonzero(self.wanted(counts[rows]) | (method == "known"))
            orderings, energies = [orderings[row] for row in rows.tolist()], energies[rows]
        return self.pool.add(orderings, energies, method)

    def pay(self, budget: Budget) -> float:
        """Charge the work on the pools and their hulls since the last time, and return it."""
        effort = self.pool.unpaid + self.guide.unpaid * self.is_confined
        self.pool.unpaid = self.guide.unpaid = 0.0
        budget.charge(effort)
        return effort

    @property
    def is_confined(self) -> bool:
        """Whether there is a composition window."""
        return self.guide is not self.pool

    def planes(self, limit: int, rng: np.random.Generator) -> np.ndarray:
        """Return the chemical potentials of at most `limit` facets that may reach into the window, in random order."""
        hull, window = self.guide.hull, self.pool.composition
        assert hull is not None  # the end members are always there
        facets = hull.facets(max(limit, _CONFINED_FACETS * self.is_confined), int(rng.integers(1 << 31)))
        self.guide.unpaid += self.guide.query_price * len(facets)
        corners = hull.compositions[facets.vertices]
        gaps = np.maximum(window.lower - corners.max(axis=1), corners.min(axis=1) - window.upper).max(axis=1).clip(0)
        return rng.permutation(facets.chemical_potentials[gaps <= gaps.min() + FLAT])[:limit]
