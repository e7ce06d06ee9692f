"""What a sweep costs, in nominal seconds of one core: counted afterwards, and estimated beforehand.

The prices were measured on one core of an AMD EPYC (Zen 3). They need only be roughly right on another machine.
"""

import math

import numpy as np

from aiida_csplattice.search.problem import Problem
from aiida_csplattice.search.sweep import walk
from aiida_csplattice.search.sweep.layout import Shape

_TASK = 3e-4
_TABLE_ENTRY = 4e-9
_STATE_ENTRY = 2e-10
_ROW, _ROW_ENTRY = 4e-8, 1.5e-10
_LOOKUP = 6e-10
_CHECK, _FACTOR = 1e-7, 2e-9
_ORDERING = 1e-9  # each distinct ordering of a cluster expansion, when the bound prunes as it usually does


def price(shape: Shape, cell: walk.Supercell, tally: np.ndarray) -> float:
    """Return the effort of a task that has ended."""
    lookups = len(cell.chains.bases) * cell.chains.ranks.max(initial=0)
    row = _ROW + len(shape.tail_labels) * (_ROW_ENTRY + _LOOKUP * lookups)
    return float(
        _TASK
        + _TABLE_ENTRY * len(cell.buckets.values)
        + _STATE_ENTRY * tally[walk.NODES] * cell.buckets.offsets[-1]
        + row * tally[walk.ROWS_READ]
        + _CHECK * tally[walk.CHECKS]
        + _FACTOR * tally[walk.CONFIRMED] * len(cell.factors.starts)
    )


def ordering_count(problem: Problem, ncells: int) -> float:
    """Estimate the number of distinct orderings of `ncells` cells: all labellings, over the size of the group."""
    lattice = problem.lattice
    divisors = [n for n in range(1, ncells + 1) if ncells % n == 0]
    supercells = sum(a * a * c for a in divisors for c in divisors if ncells % (a * c) == 0)
    labellings = ncells * sum(math.log(len(site)) for site in lattice.allowed)
    return math.exp(min(labellings, 600.0)) * supercells / (len(lattice.symmetry) * ncells)


def estimate(problem: Problem, ncells: int) -> float:
    """Estimate the effort of sweeping all supercells of `ncells` cells, before anything has been measured."""
    chains = problem.tables.chains
    lookups = ncells * len(chains.bases) * chains.ranks.max(initial=0)
    return float(ordering_count(problem, ncells) * (_ORDERING + 2 * _LOOKUP * lookups))
