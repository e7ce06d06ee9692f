"""The search of a potential for its lowest orderings."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from aiida_csplattice.hull.lower import FLAT
from aiida_csplattice.lattice.composition import CompositionWindow
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering, end_members
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.expansion import ClusterExpansion
from aiida_csplattice.potentials.space import ClusterSpace
from aiida_csplattice.search.anneal.run import anneal
from aiida_csplattice.search.budget import Budget, available_cores
from aiida_csplattice.search.candidates import Candidates
from aiida_csplattice.search.growth.run import grow
from aiida_csplattice.search.pool import Pool
from aiida_csplattice.search.problem import Problem
from aiida_csplattice.search.settings import Method, SearchSettings
from aiida_csplattice.search.sweep.run import check_feasible, sweep

DEFAULT_EFFORT = 60.0  # of auto and annealing, when nothing else limits them
DEFAULT_RUNS = 10_000  # of growth, likewise; the low end of the paper's range
# Shares of what is left of the budget under auto. Growth is the least productive, but its structures seed annealing.
_SWEEP_SHARE, _GROWTH_SHARE = 0.4, 0.08
_LEAST_GROWTH, _MOST_GROWTH = 0.02, 4.0  # effort; less would go on building tables
_GUIDE_EFFORT = 0.05
_KEPT_BYTES = 30 << 20  # glibc heeds blocks of up to 32 MiB


def search(
    potential: Potential,
    settings: SearchSettings,
    *,
    known: Sequence[Ordering] = (),
    report: Callable[[str], None] = lambda _: None,
) -> Candidates:
    """Return the distinct orderings within the window of the potential's hull.

    `known` orderings of any size are part of that hull from the start, and seed annealing. With a composition window,
    the hull is that of the orderings inside it. `report` is given a line of progress now and then. The result depends
    on the seed and not on the number of threads; under a time limit, also on how far the search got.
    """
    problem = pose(potential, settings, report)
    threads = settings.threads or available_cores()
    if settings.method == "sweep" and not (settings.time_limit or settings.effort):
        check_feasible(problem, threads)
    report("Loading the search kernels. They are compiled on first use, which takes up to a minute")
    _load_kernels("sweep" if settings.method == "auto" and not settings.time_limit else settings.method)
    # Once it has freed so large a block, glibc keeps what tasks free. Taking it back page by page stalls all threads.
    np.empty(_KEPT_BYTES, dtype=np.uint8)
    problem.offer([*end_members(potential.lattice), *known], "known")
    problem.pay(Budget())  # like compiling, this is not part of the search

    unlimited = (
        settings.method in ("sweep", "grow") or settings.time_limit or (settings.runs and settings.method != "auto")
    )
    effort = settings.effort or (math.inf if unlimited else DEFAULT_EFFORT)
    budget = Budget(threads, settings.time_limit or math.inf, effort)
    swept = _run(problem, budget) if potential.lattice.active else problem.max_cells
    return _candidates(problem, swept, budget.elapsed)


def pose(potential: Potential, settings: SearchSettings, report: Callable[[str], None] = lambda _: None) -> Problem:
    """Return a search that has found nothing yet, or refuse one that could find nothing."""
    lattice = potential.lattice
    composition = CompositionWindow.parse(settings.composition, lattice)
    composition.check_reachable(lattice, settings.max_atoms)
    pool = guide = Pool(lattice, composition, window=settings.window_meV / 1000, capacity=settings.max_candidates)
    if not composition.is_everything:
        guide = Pool(lattice, CompositionWindow.parse(None, lattice), window=0, capacity=1)
    return Problem(potential, settings, pool, guide, report)


def _run(problem: Problem, budget: Budget) -> int:
    """Run the method, and return the number of cells up to which it was exhaustive."""
    settings, rng = problem.settings, np.random.default_rng(problem.settings.seed)
    runs = settings.runs or math.inf
    if settings.method == "sweep":
        return sweep(problem, budget)
    swept = sweep(problem, budget, share=_SWEEP_SHARE) if settings.method == "auto" else 0
    if swept == problem.max_cells:
        return swept
    if settings.method == "grow":
        grow(problem, budget, runs if settings.runs or budget.is_limited else DEFAULT_RUNS, rng)
        return swept
    if problem.is_confined:
        everywhere = Problem(problem.potential, settings, problem.guide, problem.guide, lambda _: None)
        sweep(everywhere, budget.share(_GROWTH_SHARE, most=_GUIDE_EFFORT), share=1.0)
    if settings.method == "auto":
        share = budget.share(_GROWTH_SHARE, most=_MOST_GROWTH)
        if min(share.effort, share.seconds) >= _LEAST_GROWTH:
            grow(problem, share, runs, rng)
    anneal(problem, budget, runs if settings.method == "anneal" else math.inf, rng, smallest=swept + 1)
    return swept


@cache
def _load_kernels(method: Method) -> None:
    """Search a toy potential, so that compiling counts against no time limit."""
    space = ClusterSpace.from_cutoffs(named_lattice("sc", ["Au", "Cu"], 1.0), [1.1])
    for each in ("sweep", "grow", "anneal") if method == "auto" else (method,):
        settings = SearchSettings.parse({"method": each, "max_atoms": 2, "runs": 1})
        problem = pose(ClusterExpansion(space, np.ones(space.size)), settings)
        problem.offer(end_members(space.lattice), "known")
        _run(problem, Budget())


def _candidates(problem: Problem, swept: int, seconds: float) -> Candidates:
    pool = problem.pool
    rows = np.flatnonzero(problem.wanted(pool.counts))
    rows = rows[np.argsort(np.round(pool.heights[rows] / FLAT), kind="stable")]
    orderings, methods = tuple(pool.orderings[row] for row in rows), tuple(pool.methods[row] for row in rows)
    covered, truncated = problem.atoms_covered(swept), pool.truncated and pool.window > 0
    notes = _notes(problem, covered, truncated)
    return Candidates(orderings, pool.energies[rows], pool.heights[rows], methods, covered, truncated, seconds, notes)


def _notes(problem: Problem, covered: int, truncated: bool) -> tuple[str, ...]:
    settings, notes = problem.settings, []
    if covered:
        notes.append(
            f"The search was exhaustive up to {covered} atoms. That is a statement about the potential, not about DFT."
        )
    if covered < settings.max_atoms:
        cells = f"Cells of {covered + 1} to {settings.max_atoms} atoms" if covered else "Cells of all sizes"
        notes.append(f"{cells} were not searched exhaustively, so lower orderings may exist.")
    if not problem.lattice.fewest_atoms:
        notes.append(f"Every site may be vacant, so supercells were limited to {problem.max_cells} primitive cells.")
    if problem.is_confined:
        notes.append("Heights are above the hull of the orderings inside the composition window.")
    if truncated:
        notes.append(
            f"The window of {settings.window_meV:g} meV/atom holds more than the {settings.max_candidates:,} orderings "
            f"that are kept. Those above {max(problem.pool.cut, 0) * 1000:.3f} meV/atom may have been left out."
        )
    return (*notes, *problem.notes)
