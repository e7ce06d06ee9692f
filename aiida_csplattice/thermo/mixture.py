"""One composition: how it spreads over the sublattices, and the whole numbers that a cell holds."""

from itertools import combinations

import numpy as np
from scipy.optimize import LinearConstraint, linprog, milp

from aiida_csplattice.composition_text import FAMILIAR_DENOMINATOR
from aiida_csplattice.errors import InputError
from aiida_csplattice.formulas import formula
from aiida_csplattice.lattice.composition.reading import read_composition
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.parent import VACANCY, Lattice

_ROUNDING = 1e-6


class Mixture:
    """The random alloy of a composition. A *slot* is one species on one sublattice."""

    def __init__(self, lattice: Lattice, text: str) -> None:
        self.lattice, self.text = lattice, text
        self.species = [*lattice.elements, VACANCY]
        bases = sorted(set(lattice.sublattices))
        self.slots = [(basis, label) for basis in bases for label in range(len(lattice.allowed[basis]))]
        self._on = np.array([[basis == own for own, _ in self.slots] for basis in bases], dtype=float)
        self._of = np.array([[lattice.allowed[b][n] == name for b, n in self.slots] for name in self.species], float)
        self._sizes = np.array([lattice.sublattices.count(basis) for basis in bases])
        self.amounts = self._most_random(self._conditions())  #: of each slot, per primitive cell
        self.totals = self._of @ self.amounts  #: of each species, likewise
        self.atoms = float(self.totals[:-1].sum())
        self.shares = np.zeros(lattice.element_index.shape)  #: (basis, label)
        for (basis, label), amount in zip(self.slots, self.amounts / (self._sizes @ self._on), strict=True):
            self.shares[np.equal(lattice.sublattices, basis), label] = amount
        if not ((self.shares > 0).sum(axis=1) > 1).any():
            raise InputError(f"At the composition {text!r} each site has one species, so nothing mixes.")

    def _conditions(self) -> np.ndarray:
        """Rows over the slots that are not negative at this composition."""
        typed = read_composition(self.text, self.lattice, FAMILIAR_DENOMINATOR)
        if not typed.inequalities:
            return CompositionWindow.of(typed, self.lattice, self.text).inequalities @ self._of[:-1]
        return np.vstack([typed.rows(self.lattice) @ self._of, self.lattice.constraints @ self._of[:-1]])

    def _most_random(self, rows: np.ndarray) -> np.ndarray:
        def highest(weights: np.ndarray) -> float:
            found = linprog(-weights, -rows, np.zeros(len(rows)), self._on, self._sizes)
            if not found.success:
                raise InputError(f"No allowed filling of the lattice's sites has the composition {self.text!r}.")
            return float(-found.fun)

        totals = np.array([highest(row) for row in self._of])
        if totals.sum() > self._sizes.sum() + _ROUNDING:
            raise InputError(
                f"{self.text!r} leaves the amounts open, and one composition is needed. Give a formula such as "
                "Cu3Au, with Va for vacancies, or the fraction of each element."
            )
        # Scaling rows and columns in turn gives the greatest entropy.
        amounts = np.array([highest(row) > _ROUNDING for row in np.eye(len(self.slots))], dtype=float)
        for _ in range(2000):
            amounts *= (totals / np.maximum(self._of @ amounts, 1e-300) * (self._of @ amounts > 0)) @ self._of
            amounts *= (self._sizes / (self._on @ amounts)) @ self._on
            if np.abs(self._of @ amounts - totals).max() < 1e-12:
                break
        return amounts

    @property
    def trades(self) -> bool:
        """Whether unlike sublattices can trade atoms. Trades that no swap of two atoms makes are refused."""
        used = self.amounts > 0
        freedom = used.sum() - np.linalg.matrix_rank(np.vstack([self._on, self._of])[:, used])
        held = [[row * kind * used for kind in self._of] for row in self._on]
        swaps = [
            here[a] - here[b] - there[a] + there[b]
            for here, there in combinations(held, 2)
            for a, b in combinations([n for n in range(len(self._of)) if here[n].any() and there[n].any()], 2)
        ]
        if freedom > np.linalg.matrix_rank(np.array([*swaps, np.zeros(len(used))])):
            raise InputError("These sublattices trade atoms only in rings of three or more, which is not sampled.")
        return bool(freedom)

    def fits(self, ncells: int) -> bool:
        """Whether so many primitive cells hold the composition exactly."""
        totals = ncells * self.totals
        return bool(np.abs(totals - np.rint(totals)).max() < 1e-4)

    def ncells(self, atoms: int) -> int:
        """Return the number of primitive cells that hold so many atoms."""
        ncells = max(round(atoms / self.atoms), 1)
        if abs(ncells * self.atoms - atoms) > 0.5 + _ROUNDING and not self.lattice.has_vacancies:
            raise InputError(f"The number of atoms must be a multiple of the primitive cell's {self.lattice.nsites}.")
        return ncells

    def counts(self, ncells: int, near: np.ndarray | None = None) -> np.ndarray:
        """Return the allowed whole numbers for the slots that come nearest to the composition.

        With `near`, the species' totals stay the same, and spread over the sublattices as nearly like that as they can.
        """
        size, kinds, wanted = len(self.slots), len(self._of), ncells * self.amounts
        measured = np.vstack([self._of, np.eye(size)])
        target = np.append(
            self._of @ (wanted if near is None else self.counts(ncells)), wanted if near is None else near
        )
        slack, rules = np.eye(kinds + size), self.lattice.constraints @ self._of[:-1]
        limits = [
            LinearConstraint(np.hstack([measured, slack]), target, np.inf),
            LinearConstraint(np.hstack([measured, -slack]), -np.inf, target),
            LinearConstraint(np.pad(self._on, ((0, 0), (0, len(slack)))), ncells * self._sizes, ncells * self._sizes),
            LinearConstraint(np.pad(rules, ((0, 0), (0, len(slack)))), 0, np.inf),
        ]
        costs = np.repeat([0.0, 100.0, 1.0], [size, kinds, size])
        most = np.append(np.where(wanted > 0, np.inf, 0), np.full(len(slack), np.inf))
        found = milp(costs, constraints=limits, integrality=costs == 0, bounds=(0, most))
        if not found.success or ((self._of @ found.x[:size] < 0.5) & (self._of @ wanted > 0)).any():
            raise InputError(f"A cell of {ncells * self.atoms:.0f} atoms is too small for the composition {self.text}.")
        return np.rint(found.x[:size]).astype(np.int64)

    def filled(self, ncells: int, rng: np.random.Generator, like: np.ndarray | None = None) -> np.ndarray:
        """Return labels (cells, basis) of this composition: random, or changed from `like` on few sites."""
        labels = np.zeros((ncells, self.lattice.nsites), dtype=np.uint8) if like is None else like.copy()
        sublattice = np.broadcast_to(self.lattice.sublattices, labels.shape)
        have = np.array([np.count_nonzero(labels[sublattice == basis] == label) for basis, label in self.slots])
        counts = self.counts(ncells, None if like is None else have)
        for row in self._on > 0:
            basis, surplus = self.slots[row.argmax()][0], (have - counts)[row]
            holders = (np.flatnonzero((sublattice == basis) & (labels == label)) for label in range(len(surplus)))
            freed = np.concatenate(
                [rng.permutation(sites)[: max(n, 0)] for sites, n in zip(holders, surplus, strict=True)]
            )
            labels.flat[freed] = rng.permutation(np.repeat(np.arange(len(surplus)), np.maximum(-surplus, 0)))
        return labels

    @property
    def name(self) -> str:
        """The formula, in the least whole numbers if there are small ones."""
        totals = dict(zip(self.lattice.elements, self.totals.tolist(), strict=False))
        ncells = next((n for n in range(1, 17) if self.fits(n)), 0)
        return formula({e: round(ncells * n) for e, n in totals.items()}, reduce=True) if ncells else formula(totals)
