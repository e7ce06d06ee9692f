"""Which supercells to anneal next."""

from dataclasses import dataclass

import numpy as np

from aiida_csplattice.lattice.supercells import Hnf, stabiliser
from aiida_csplattice.search.budget import Budget
from aiida_csplattice.search.problem import Problem

_LISTED_CELLS = 40  # larger sizes have too many supercells to try them all
_SAMPLE = 64  # supercells of each larger size
_LARGE_SIZES = 24  # larger sizes, spread evenly, of which those with many divisors are preferred
_LOWEST = 5  # orderings whose mean height ranks a supercell
_ON_HULL = 1e-5  # eV/atom; what is this close is a known vertex in a larger cell
_FAVOURED = 0.03  # share of the supercells, those with the lowest heights, that get more than half of the top weight
_UNTRIED = 0.2  # the place in that ranking of a supercell that has had no task
_LISTING = 5e-5  # nominal seconds for each distinct supercell
_MOST_FINDS = 3  # stages with a new vertex that raise a supercell's weight


@dataclass(eq=False)
class Supercells:
    """The `hnfs` to choose from, their `symmetries`, and what each has given: the `tasks` so far, the mean `heights`
    of its lowest new orderings in eV/atom, and the vertices that it `found`.

    Ground states tend to have symmetric cells, and a supercell that came close to the hull or moved it is likely to
    move it again. Each gets tasks in proportion to a weight made of those three.
    """

    hnfs: list[Hnf]
    symmetries: np.ndarray
    tasks: np.ndarray
    heights: np.ndarray
    found: np.ndarray

    def choose(self, count: int, rng: np.random.Generator) -> list[int]:
        """Return the `count` supercells, with repeats, that are furthest behind their due."""
        ranks = np.argsort(np.argsort(self.heights, kind="stable")) / max(int(np.count_nonzero(self.tasks)), 1)
        ranks[self.tasks == 0] = _UNTRIED
        weights = self.symmetries * (1 + np.minimum(self.found, _MOST_FINDS)) / (ranks + _FAVOURED)
        repeats = np.arange(-(-count // len(self.hnfs)) + 3)[:, None]
        due = (self.tasks + repeats + rng.random(len(weights))) / weights
        chosen = np.argsort(due, axis=None, kind="stable")[:count] % len(weights)
        np.add.at(self.tasks, chosen, 1)
        return chosen.tolist()

    def record(self, index: int, heights: np.ndarray) -> None:
        """Note the heights above the hull that a task reached."""
        lowest = np.sort(heights[np.abs(heights) > _ON_HULL])[:_LOWEST].clip(0)
        if len(lowest):
            self.heights[index] = min(self.heights[index], lowest.mean())


def list_supercells(problem: Problem, smallest: int, budget: Budget, rng: np.random.Generator) -> Supercells:
    """Return the supercells from `smallest` cells up that may hold a wanted composition, while the budget lasts."""
    lattice, hnfs = problem.lattice, list[Hnf]()
    sizes = [ncells for ncells in range(smallest, problem.max_cells + 1) if problem.may_fit(ncells)]
    small, large = np.split(np.array(sizes, dtype=int), [np.searchsorted(sizes, _LISTED_CELLS, side="right")])
    groups = [group.tolist() for group in np.array_split(large, _LARGE_SIZES) if len(group)]
    chosen = [*small.tolist(), *(max(group, key=_divisors) for group in groups)]
    for ncells in chosen:
        every = problem.supercells(ncells)
        budget.charge(_LISTING * len(every))
        if ncells > _LISTED_CELLS:
            orders = stabiliser(lattice, every).sum(axis=1)
            every = tuple(every[index] for index in np.argsort(rng.random(len(every)) / orders**2)[:_SAMPLE])
        hnfs += every
        if budget.is_spent and ncells != chosen[-1]:
            problem.notes.append(
                f"The limit was too short to anneal cells beyond {problem.atoms_covered(ncells)} atoms."
            )
            break
    count = len(hnfs)
    return Supercells(
        hnfs, stabiliser(lattice, hnfs).sum(axis=1), np.zeros(count), np.full(count, np.inf), np.zeros(count)
    )


def _divisors(size: int) -> int:
    return sum(size % factor == 0 for factor in range(1, size + 1))
