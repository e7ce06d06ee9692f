"""Occupancies: the share of each species on each site, and the whole numbers of atoms that a supercell holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.formulas import formula
from aiida_csplattice.lattice.composition.filling import shuffled
from aiida_csplattice.lattice.composition.most_random import most_random_shares
from aiida_csplattice.lattice.parent import VACANCY, Lattice

#: For each group of sites, how many of them hold each of the group's species.
Filling = list[np.ndarray]

#: An amount this near to a whole number of atoms is that number. It takes in 0.333333 for a third.
_WHOLE = 1e-4
#: Rounding keeps near to what was given, the composition or each group's shares. The other counts this much less.
_SECOND_AIM = 0.01
#: A formula is written in whole numbers if this many primitive cells or fewer hold it.
_FORMULA_CELLS = 16


@dataclass(frozen=True, eq=False)
class Occupancies:
    """A disordered crystal: ``shares[basis, label]`` is the share of a basis site that a species holds.

    The sites of a *group* have the same shares, and a cell holds a whole number of each species on each group.
    `groups` gives for each basis site the first site of its group. A *slot* is one species on one group.

    `balances` (rows, basis, label) are conditions such as neutrality: summed over the sites of a cell, no row may be
    negative. They hold besides the lattice's own constraints. `is_measured` says that the shares themselves were
    given, and not only the composition.
    """

    lattice: Lattice
    shares: np.ndarray
    groups: tuple[int, ...]
    balances: np.ndarray | None = None
    is_measured: bool = False

    @classmethod
    def from_composition(cls, lattice: Lattice, composition: str) -> Self:
        """Return the most random occupancies that have a composition. Each sublattice is a group.

        Besides what a composition window reads, a formula may name vacancies, as LiVa does, and may leave out the
        elements that never mix, as MoW does for (Mo,W)S2.
        """
        occupancies = cls(lattice, most_random_shares(lattice, composition), lattice.sublattices)
        if not occupancies.mixing.any():
            raise InputError(f"At the composition {composition!r} each site has one species, so nothing mixes.")
        return occupancies

    @classmethod
    def from_shares(cls, lattice: Lattice, shares: np.ndarray, balances: np.ndarray | None = None) -> Self:
        """Return measured occupancies. Each set of sites that symmetry relates is a group, and keeps its own."""
        first_equivalent = lattice.symmetry.site_map.min(axis=0)
        return cls(lattice, shares, tuple(first_equivalent.tolist()), balances, is_measured=True)

    @cached_property
    def species(self) -> tuple[str, ...]:
        """The lattice's elements, and last the vacancy."""
        return (*self.lattice.elements, VACANCY)

    @cached_property
    def mixing(self) -> np.ndarray:
        """Whether each basis site holds more than one species."""
        return (self.shares > 0).sum(axis=1) > 1

    @cached_property
    def first_sites(self) -> list[int]:
        """The first basis site of each group, in the order in which a filling lists the groups."""
        return sorted(set(self.groups))

    @cached_property
    def slots(self) -> list[tuple[int, int]]:
        """The first basis site and the label of each slot."""
        return [(basis, label) for basis in self.first_sites for label in range(len(self.lattice.allowed[basis]))]

    @cached_property
    def amounts(self) -> np.ndarray:
        """The number of sites that each slot takes in a primitive cell."""
        return np.array([self.shares[basis, label] * self.groups.count(basis) for basis, label in self.slots])

    @cached_property
    def totals(self) -> np.ndarray:
        """The amount of each of `species` in a primitive cell."""
        return self._of_species @ self.amounts

    @property
    def atoms(self) -> float:
        """The number of atoms in a primitive cell."""
        return float(self.totals[:-1].sum())

    @property
    def name(self) -> str:
        """The formula, in the least whole numbers if there are small ones."""
        totals = dict(zip(self.lattice.elements, self.totals[:-1].tolist(), strict=True))
        for ncells in range(1, _FORMULA_CELLS + 1):
            if self.fits(ncells):
                return formula({element: round(ncells * amount) for element, amount in totals.items()}, reduce=True)
        return formula(totals)

    @property
    def trades(self) -> bool:
        """Whether unlike groups can trade atoms at this composition. Trades that no swap makes are refused."""
        used = self.amounts > 0
        conserved = np.vstack([self._on_group, self._of_species])[:, used]
        freedom = used.sum() - np.linalg.matrix_rank(conserved)
        slots_by_species = [group * self._of_species * used for group in self._on_group]
        swaps = [np.zeros(len(used))]
        for here, there in combinations(slots_by_species, 2):
            shared = np.flatnonzero(here.any(axis=1) & there.any(axis=1))
            swaps += [here[a] - here[b] - there[a] + there[b] for a, b in combinations(shared, 2)]
        if freedom > np.linalg.matrix_rank(np.array(swaps)):
            raise InputError("These sublattices trade atoms only in rings of three or more, which is not sampled.")
        return bool(freedom)

    def fits(self, ncells: int) -> bool:
        """Whether so many primitive cells hold the composition exactly."""
        return _is_whole(ncells * self.totals)

    def fits_each_group(self, ncells: int) -> bool:
        """Whether so many primitive cells hold the occupancies of every group exactly."""
        return _is_whole(ncells * self.amounts)

    def ncells(self, atoms: int) -> int:
        """Return the number of primitive cells that hold so many atoms, or nearly so where sites may be vacant."""
        ncells = max(round(atoms / self.atoms), 1)
        if not self.lattice.has_vacancies and ncells * self.lattice.nsites != atoms:
            raise InputError(f"The number of atoms must be a multiple of the primitive cell's {self.lattice.nsites}.")
        return ncells

    def rounded(self, ncells: int, *, near: Sequence[np.ndarray] | None = None, may_drop: bool = False) -> Filling:
        """Return the allowed filling of so many cells that is nearest to the composition, or to measured shares.

        Given a filling to be `near`, the composition is the same, and it spreads over the groups as nearly like that
        one as it can. A cell so small that a species would be missing from it is refused, unless that `may_drop`.
        """
        wanted = ncells * self.amounts
        nearest = np.rint(wanted).astype(np.int64)
        is_exact = self.fits_each_group(ncells) and (self._conditions @ nearest >= -_WHOLE).all()
        counts = nearest if is_exact else self._nearest_counts(ncells, self._of_species @ wanted, wanted)
        if counts is not None and near is not None:
            counts = self._nearest_counts(ncells, self._of_species @ counts, np.concatenate(near))
        size = f"A cell of {ncells * self.atoms:.0f} atoms"
        if counts is None:
            raise InputError(
                f"{size} cannot be neutral, or meet the lattice's constraints, with the species of {self.name}. "
                "Take a cell of another size, or give --charges none."
            )
        if not may_drop and ((self._of_species @ counts == 0) & (self.totals > 0)).any():
            raise InputError(f"{size} is too small for the composition {self.name}.")
        return [counts[group > 0] for group in self._on_group]

    def of_filling(self, filling: Sequence[np.ndarray]) -> Self:
        """Return the occupancies that a filling really has."""
        shares = np.zeros_like(self.shares)
        for first, counts in zip(self.first_sites, filling, strict=True):
            shares[np.equal(self.groups, first), : len(counts)] = counts / counts.sum()
        return replace(self, shares=shares)

    def filling_of(self, labels: np.ndarray) -> Filling:
        """Return the filling that the labels of a supercell have."""
        by_basis = labels.reshape(-1, self.lattice.nsites)
        return [
            np.bincount(by_basis[:, np.equal(self.groups, first)].ravel(), minlength=len(self.lattice.allowed[first]))
            for first in self.first_sites
        ]

    def filled(self, ncells: int, rng: Any, like: np.ndarray | None = None) -> np.ndarray:
        """Return labels (cells, basis) of this composition: random, or changed from `like` on few sites.

        They take no heed of exclusions. `cells.shuffling.allowed_shuffle` does.
        """
        filling = self.rounded(ncells, near=None if like is None else self.filling_of(like))
        ordering = shuffled(self.lattice, (ncells, 0, 1, 0, 0, 1), filling, rng, groups=self.groups, like=like)
        return ordering.array.reshape(ncells, -1).copy()

    @cached_property
    def _on_group(self) -> np.ndarray:
        """(groups, slots): 1 where the slot is on the group."""
        return np.array([[basis == first for basis, _ in self.slots] for first in self.first_sites], dtype=float)

    @cached_property
    def _of_species(self) -> np.ndarray:
        """(species, slots): 1 where the slot is of the species."""
        names = [self.lattice.allowed[basis][label] for basis, label in self.slots]
        return np.equal.outer(self.species, names).astype(float)

    @cached_property
    def _conditions(self) -> np.ndarray:
        """(rows, slots): no allowed filling makes a row negative."""
        of_lattice = self.lattice.constraints @ self._of_species[:-1]
        if self.balances is None:
            return of_lattice
        bases, labels = np.transpose(self.slots)
        return np.vstack([of_lattice, self.balances[:, bases, labels]])

    def _nearest_counts(self, ncells: int, totals: np.ndarray, amounts: np.ndarray) -> np.ndarray | None:
        """The allowed count of each slot that comes nearest to the species' `totals` and to `amounts`."""
        from scipy.optimize import LinearConstraint, milp

        # The unknowns are the counts, and then the distance of each total and each count from its target.
        nslots, targets = len(self.slots), np.concatenate([totals, amounts])
        measured, distances = np.vstack([self._of_species, np.eye(nslots)]), np.eye(len(targets))
        padding = ((0, 0), (0, len(targets)))
        sites = ncells * np.array([self.groups.count(first) for first in self.first_sites])
        limits = [
            LinearConstraint(np.hstack([measured, distances]), targets, np.inf),
            LinearConstraint(np.hstack([measured, -distances]), -np.inf, targets),
            LinearConstraint(np.pad(self._on_group, padding), sites, sites),
            LinearConstraint(np.pad(self._conditions, padding), -_WHOLE, np.inf),
        ]
        weights = (_SECOND_AIM, 1.0) if self.is_measured else (1.0, _SECOND_AIM)
        costs = np.repeat([0.0, *weights], [nslots, len(totals), nslots])
        most = np.concatenate([np.where(self.amounts > 0, np.inf, 0), np.full(len(targets), np.inf)])
        found = milp(costs, constraints=limits, integrality=costs == 0, bounds=(0, most))
        return np.rint(found.x[:nslots]).astype(np.int64) if found.success else None


def _is_whole(amounts: np.ndarray) -> bool:
    return bool(np.abs(amounts - np.rint(amounts)).max() < _WHOLE)
