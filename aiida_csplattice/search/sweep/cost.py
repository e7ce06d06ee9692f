"""What a sweep costs, in nominal seconds of one core: counted afterwards, and estimated beforehand.

The prices were measured on one core of an AMD EPYC (Zen 3). They need only be roughly right on another machine.
"""

import math
from functools import reduce

import numpy as np

from aiida_csplattice.search.chains import chain_cost
from aiida_csplattice.search.problem import Problem
from aiida_csplattice.search.sweep import walk
from aiida_csplattice.search.sweep.buckets import ROWS
from aiida_csplattice.search.sweep.layout import Shape

SIZE = 2e-3  # laying out one size
_TASK, _FOLDED = 4e-4, 7e-7
_TABLE_ENTRY = 3e-9
_STATE_ENTRY = 2e-10
_ROW, _ROW_ENTRY = 4e-8, 1.5e-10
_LOOKUP = 8e-10
_CHECK, _FACTOR = 1e-7, 2e-9
_ORDERING = 2e-10  # each distinct ordering of a cluster expansion, when the bound prunes as it usually does
_LATE_PRUNING = 4.0  # only the outer sites are pruned by composition, so more is walked than is wanted
_LARGEST_EXPONENT = 600.0  # keeps absurd counts finite


def row_price(shape: Shape, cell: walk.Supercell) -> float:
    """Return the effort of evaluating one row."""
    lookups = chain_cost(cell.chains.chains).sum() * (cell.translations + 1) if len(cell.chains.bases) else 0
    blocks = len(cell.buckets.sites) - cell.buckets.bounds[ROWS, 0]
    return float(_ROW + len(shape.tail_labels) * (_ROW_ENTRY * (1 + blocks) + _LOOKUP * lookups))


def price(shape: Shape, cell: walk.Supercell, tally: np.ndarray) -> float:
    """Return the effort of a task that has ended."""
    return float(
        _TASK
        + _TABLE_ENTRY * len(cell.buckets.values)
        + _STATE_ENTRY * tally[walk.NODES] * cell.buckets.offsets[-1]
        + _FOLDED * len(cell.factors.starts)
        + row_price(shape, cell) * tally[walk.ROWS_READ]
        + _CHECK * tally[walk.CHECKS]
        + _FACTOR * tally[walk.CONFIRMED] * len(cell.factors.starts)
    )


def ordering_count(problem: Problem, ncells: int) -> float:
    """Estimate the number of distinct orderings of `ncells` cells: all labellings, over the size of the group."""
    labellings = ncells * sum(math.log(len(site)) for site in problem.lattice.allowed)
    return math.exp(min(labellings, _LARGEST_EXPONENT)) * _supercell_count(problem, ncells) / ncells


def estimate(problem: Problem, ncells: int) -> float:
    """Estimate the effort of sweeping all supercells of `ncells` cells, before anything has been measured."""
    if not problem.may_fit(ncells):
        return 0.0
    lookups = ncells * chain_cost(problem.tables.chains).sum()
    orderings = ordering_count(problem, ncells) * min(1.0, _LATE_PRUNING * _wanted_share(problem, ncells))
    return float(SIZE + 4 * _TASK * _supercell_count(problem, ncells) + orderings * (_ORDERING + 3 * _LOOKUP * lookups))


def _supercell_count(problem: Problem, ncells: int) -> float:
    divisors = [n for n in range(1, ncells + 1) if ncells % n == 0]
    return sum(a * a * c for a in divisors for c in divisors if ncells % (a * c) == 0) / len(problem.lattice.symmetry)


def _wanted_share(problem: Problem, ncells: int) -> float:
    """Return the share of labellings that the narrowest of the limits on atoms and on single elements lets through."""
    lattice = problem.lattice
    if not (problem.is_confined or lattice.has_vacancies):
        return 1.0
    atoms, lower, upper = problem.count_ranges(ncells)
    limits = [(set(lattice.elements), atoms[0], atoms[-1])]
    limits += zip([{name} for name in lattice.elements], lower.min(axis=0), upper.max(axis=0), strict=True)
    shares = []
    for names, least, most in limits:
        chances = [len(names.intersection(site)) / len(site) for site in lattice.allowed] * ncells
        shares.append(
            reduce(np.convolve, [np.array([1 - chance, chance]) for chance in chances])[least : most + 1].sum()
        )
    return min(shares)
