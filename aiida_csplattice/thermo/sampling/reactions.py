"""The moves that keep a lattice's constraints.

A *step* turns one site of a sublattice from one species into another. A *reaction* is a few steps that are made
together. A swap is two steps. In doped zirconia, two Zr become Y as one O becomes a vacancy.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, permutations
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.parent import VACANCY
from aiida_csplattice.thermo.sampling.sites import MixingSites

#: A longer reaction would hardly ever be accepted.
_MOST_STEPS = 12
#: The sets of steps that are tried for one length of reaction.
_MOST_TRIED = 300_000
#: The shortest reactions are drawn at least so many times as often as those along a limit.
_SHORTEST_PER_OTHER = 3


class Step(NamedTuple):
    """A change of one site. The sublattice is given by its first basis site."""

    sublattice: int
    old: int
    new: int


class Reactions(NamedTuple):
    """Reactions as the kernel reads them. The reverse of each is among them."""

    steps: np.ndarray  #: rows of (sublattice, old label, new label)
    first: np.ndarray  #: (reactions + 1,) where each begins
    uses: np.ndarray  #: (reactions, limits) how it changes what is left of each limit


@dataclass(frozen=True, eq=False)
class Rules:
    """What a lattice's constraints mean for the sites that mix. Rows are over the species."""

    sites: MixingSites

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Each constraint as ``row @ shares of the mixing sites + constant >= 0``."""
        sites, constraints = self.sites, self.sites.lattice.constraints
        rows = np.zeros((len(constraints), len(sites.species)))
        for column, name in enumerate(sites.species):
            if name != VACANCY:
                rows[:, column] = constraints[:, sites.lattice.elements.index(name)]
        return rows, constraints @ sites.element_amounts(np.zeros(len(sites.species)))

    @cached_property
    def _can_be_broken(self) -> np.ndarray:
        rows, constants = self._rows
        lowest = [rows[:, held[held >= 0]].min(axis=1) for held in self.sites.species_of]
        return np.mean(lowest, axis=0) + constants < -1e-9

    @cached_property
    def _is_equation(self) -> np.ndarray:
        """Whether no allowed filling has anything left of each constraint."""
        sites, (rows, constants) = self.sites, self._rows
        slot_rows = rows @ sites.slot_species.T
        on_kind = np.repeat(np.eye(len(sites.kind_shares)), sites.most_labels, axis=1) * sites.slot_species.any(axis=1)
        most_left = []
        for row, constant in zip(slot_rows, constants, strict=True):
            best = linprog(-row, -slot_rows, constants, on_kind, sites.kind_shares)
            if not best.success:
                raise InputError(f"No filling with just {', '.join(sites.species)} meets the lattice's constraints.")
            most_left.append(constant - best.fun)
        return np.array(most_left, dtype=float) < 1e-9

    @property
    def bind(self) -> bool:
        """Whether some fillings break a constraint."""
        return bool(self._can_be_broken.any())

    @property
    def equations(self) -> np.ndarray:
        """Rows whose product with the species' counts never changes."""
        return self._rows[0][self._can_be_broken & self._is_equation]

    @cached_property
    def equation_steps(self) -> np.ndarray:
        """The independent `equations`, each in units of the least amount by which changing sites can break it."""
        rows: list[np.ndarray] = []
        changes = np.array([self._change((step,)) for step in self._steps])
        for row in self.equations:
            if _rank(np.array([*rows, row]) @ changes.T) > len(rows):
                rows.append(row / np.gcd.reduce(np.rint(changes @ row).astype(np.int64)))
        return np.array(rows).reshape(-1, len(self.sites.species))

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and constants of the constraints that a move may come up against."""
        chosen = self._can_be_broken & ~self._is_equation
        return self._rows[0][chosen], self._rows[1][chosen]

    @cached_property
    def semi_grand(self) -> Reactions:
        """The reactions that change the composition in every way that is allowed, and the swaps.

        Where two limits meet, as in a host with no ion of variable valence, every single step breaks one of them. So
        there are reactions along each limit too, unless those are too long.
        """
        shortest, along_limits = self._reactions(self.equations), []
        for row in self.limits[0]:
            with suppress(InputError):
                along_limits += self._reactions(np.vstack([self.equations, row]))
        along_limits = [reaction for reaction in dict.fromkeys(along_limits) if reaction not in shortest]
        # Those can be many, and are seldom accepted. So the shortest are listed often enough to be drawn more.
        repeats = 1 + _SHORTEST_PER_OTHER * len(along_limits) // len(shortest)
        return self._as_arrays(repeats * shortest + along_limits)

    @cached_property
    def canonical(self) -> Reactions:
        """The reactions that keep the composition."""
        return self._as_arrays(self._reactions(np.eye(len(self.sites.species))))

    @cached_property
    def directions(self) -> np.ndarray:
        """(reactions, species): the ways in which the composition can change."""
        return np.array([self._change(reaction) for reaction in self._reactions(self.equations)])

    @cached_property
    def _steps(self) -> list[Step]:
        sites = self.sites
        free = np.unique(sites.sublattice[sites.is_free]).tolist()
        return [Step(first, *pair) for first in free for pair in permutations(range(sites.choices[first]), 2)]

    def _change(self, reaction: tuple[Step, ...]) -> np.ndarray:
        change = np.zeros(len(self.sites.species))
        for sublattice, old, new in reaction:
            change[self.sites.species_of[sublattice, [old, new]]] += -1, 1
        return change

    def _reactions(self, conserved: np.ndarray) -> list[tuple[Step, ...]]:
        """The swaps within each sublattice, and the shortest reactions that span all other changes."""
        swaps = [(step, Step(step.sublattice, step.new, step.old)) for step in self._steps if step.old < step.new]
        most_labels = self.sites.most_labels
        moves = np.zeros((len(self._steps), self.sites.count * most_labels))  # of the count on each sublattice
        for row, (sublattice, old, new) in enumerate(self._steps):
            moves[row, sublattice * most_labels + np.array([old, new])] = -1, 1
        breaks = np.array([conserved @ self._change((step,)) for step in self._steps])
        freedom = _rank(moves) - _rank(breaks)

        found: list[np.ndarray] = []
        for candidates in _sets_of(len(self._steps)):
            if _rank(np.array([moves[rows].sum(axis=0) for rows in found])) == freedom:
                return [*swaps, *(tuple(self._steps[row] for row in rows) for rows in found)]
            candidates = candidates[~breaks[candidates].sum(axis=1).any(axis=1)]
            # In a shortest reaction, no step takes away what another step has made.
            is_direct = np.abs(moves[candidates].sum(axis=1)).sum(axis=1) == 2 * candidates.shape[1]
            found += list(candidates[is_direct])
        raise InputError(
            "The lattice's charges or constraints let the composition change only on very many sites at once, which "
            "Monte Carlo cannot sample. Leave out a species, or give simpler charges."
        )

    def _as_arrays(self, reactions: list[tuple[Step, ...]]) -> Reactions:
        steps = np.array([step for reaction in reactions for step in reaction], dtype=np.int64)
        uses = np.array([self.limits[0] @ self._change(reaction) for reaction in reactions])
        return Reactions(steps, np.cumsum([0, *map(len, reactions)]), uses)


def _sets_of(steps: int) -> Iterator[np.ndarray]:
    """Yield (sets, length) for each length in turn: every way to take so many steps, with repeats."""
    for length in range(1, _MOST_STEPS + 2):
        is_too_long = length > _MOST_STEPS or comb(steps + length - 1, length) > _MOST_TRIED
        sets = [] if is_too_long else list(combinations_with_replacement(range(steps), length))
        yield np.array(sets, dtype=np.int64).reshape(-1, length)


def _rank(rows: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(rows)) if rows.size else 0
