"""The search of a potential for its lowest orderings."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from aiida_csplattice.hull.lower import FLAT
from aiida_csplattice.lattice.composition import CompositionWindow
from aiida_csplattice.lattice.ordering import Ordering, end_members
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.search.budget import Budget, available_cores
from aiida_csplattice.search.candidates import Candidates
from aiida_csplattice.search.growth.run import grow
from aiida_csplattice.search.pool import Pool
from aiida_csplattice.search.problem import Problem
from aiida_csplattice.search.settings import SearchSettings
from aiida_csplattice.search.sweep.run import check_feasible, sweep


def search(
    potential: Potential,
    settings: SearchSettings,
    *,
    known: Sequence[Ordering] = (),
    report: Callable[[str], None] = lambda _: None,
) -> Candidates:
    """Return the distinct orderings within the window of the potential's hull."""
    budget = Budget(settings.threads or available_cores(), settings.time_limit or math.inf, settings.effort or math.inf)
    composition = CompositionWindow.parse(settings.composition, potential.lattice)
    pool = Pool(potential.lattice, composition, window=settings.window_meV / 1000, capacity=settings.max_candidates)
    guide = (
        pool
        if composition.is_everything
        else Pool(potential.lattice, CompositionWindow.parse(None, potential.lattice), window=0, capacity=1)
    )
    problem = Problem(potential, settings, pool, guide, report)
    problem.offer([*end_members(potential.lattice), *known], "known")
    if settings.method == "sweep" and not budget.is_limited:
        check_feasible(problem, budget.threads)
    swept = 0
    if settings.method == "grow":
        grow(problem, budget, settings.runs or 10_000, np.random.default_rng(settings.seed))
    else:
        swept = sweep(problem, budget, whole_sizes=settings.method != "sweep")
    rows = np.flatnonzero(problem.wanted(pool.counts))
    rows = rows[np.argsort(np.round(pool.heights[rows] / FLAT), kind="stable")]
    return Candidates(
        tuple(pool.orderings[row] for row in rows),
        pool.energies[rows],
        pool.heights[rows],
        tuple(pool.methods[row] for row in rows),
        problem.atoms_covered(swept),
        pool.truncated,
        budget.elapsed,
    )
