"""Look for the lowest orderings of a cell that has too many to visit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from aiida_csplattice.cells.order.cell import Cell
from aiida_csplattice.cells.order.kept import Kept
from aiida_csplattice.cells.order.ranking import Ranking
from aiida_csplattice.cells.order.repeats import repeating_rows
from aiida_csplattice.cells.shuffling import random_ordering, swap_partners
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.allowed import are_allowed

#: A run cools in so many steps between these shares of the energy that a swap typically costs in the random crystal.
_TEMPERATURES, _HOT, _COLD = 30, 0.4, 0.004
#: The first runs try so many swaps for each site at each temperature, and each later round four times as many.
_FIRST_SWEEPS, _LONGER = 8, 4
_RUNS_A_ROUND = 16
#: The search has settled when so many runs have ended at the lowest energy, and a longer round has found no lower.
_CONFIRMATIONS = 6
#: Orderings that are one swap away from the kept ones are tried too: at most so many at a time, so many times.
_NEIGHBOURS, _NEIGHBOUR_ROUNDS = 20_000, 4
#: The share of the effort that goes to them, and to as many orderings that repeat a smaller cell.
_NEIGHBOUR_SHARE = 0.2
#: In eV. Energies closer than this are those of one state.
_SAME_ENERGY = 1e-6


@dataclass(frozen=True, eq=False)
class Annealed:
    """The lowest orderings found, and how many of the `runs` ended at the lowest energy: the `hits`."""

    kept: Kept
    runs: int
    hits: int


def anneal(
    cell: Cell, ranking: Ranking, count: int, effort: float, rng: np.random.Generator, report: Callable[[float], None]
) -> Annealed:
    """Anneal in rounds of ever slower runs, until they agree or `effort` nominal seconds are spent."""
    start = random_row(cell, rng)
    neighbours = _neighbours(cell, start[None], 200, rng)
    changes = ranking.energies(neighbours) - ranking.energies(start[None]) if len(neighbours) else np.zeros(1)
    scale = max(float(np.sqrt(np.square(changes).mean())), _SAME_ENERGY)
    temperatures = np.geomspace(_HOT * scale, _COLD * scale, _TEMPERATURES)

    ends, energies = list[np.ndarray](), np.empty(0)
    budget, spent, steps = (1 - _NEIGHBOUR_SHARE) * effort, 0.0, _FIRST_SWEEPS * len(cell.free)
    while True:
        run_seconds = ranking.seconds_per_swap * steps * _TEMPERATURES
        runs = int(min(_RUNS_A_ROUND, max((budget - spent) / run_seconds, not ends)))
        if not runs:
            break
        lowest_before = energies.min(initial=np.inf)
        for _ in range(runs):
            with suppress(InputError):  # in a crowded cell, a shuffle can fail to part the atoms; the last then serves
                start = random_row(cell, rng)
            ends.append(ranking.anneal(start, temperatures, steps, rng))
            spent += run_seconds
            report(spent / effort)
        energies = np.append(energies, ranking.energies(np.array(ends[-runs:])))
        hits = int(np.count_nonzero(energies < energies.min() + _SAME_ENERGY))
        if hits >= _CONFIRMATIONS and energies.min() > lowest_before - _SAME_ENERGY:
            break
        steps *= _LONGER

    kept = _merged(cell, [], np.array(ends), energies, count)
    most = int(min(_NEIGHBOURS, _NEIGHBOUR_SHARE * effort / (_NEIGHBOUR_ROUNDS + 1) / ranking.seconds_per_row))
    for rows in repeating_rows(cell, most):
        kept = _merged(cell, [kept], rows, ranking.energies(rows), count)
    for _ in range(_NEIGHBOUR_ROUNDS):
        rows = _neighbours(cell, kept.rows, max(most, 4 * count), rng)
        if len(rows):
            kept = _merged(cell, [kept], rows, ranking.energies(rows), count)
    return Annealed(kept, len(ends), int(np.count_nonzero(energies < kept.scores[0] + _SAME_ENERGY)))


def random_row(cell: Cell, rng: np.random.Generator) -> np.ndarray:
    """Return a random allowed ordering of the cell."""
    return random_ordering(cell.content, cell.hnf, rng).array[cell.free]


def _neighbours(cell: Cell, rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Allowed rows that each differ from one of `rows` by a random swap. There are at most `count`."""
    partners = swap_partners(cell.content)
    count = min(count, 2 * len(rows) * len(partners) ** 2)
    chosen = partners[rng.integers(len(partners), size=count)]
    a, b = cell.places[chosen[:, 0]], cell.places[partners[chosen[:, 1] + rng.integers(chosen[:, 2]), 0]]
    swapped, each = rows[np.arange(count) % len(rows)], np.arange(count)
    swapped[each, a], swapped[each, b] = swapped[each, b], swapped[each, a]
    swapped = swapped[swapped[each, a] != swapped[each, b]]
    if cell.lattice.has_exclusions and len(swapped):
        swapped = swapped[are_allowed(cell.lattice, [cell.ordering(row) for row in swapped])]
    return swapped


def _merged(cell: Cell, parts: list[Kept], rows: np.ndarray, energies: np.ndarray, count: int) -> Kept:
    """The lowest `count` distinct ones of the parts and of new rows, which get their canonical form lowest first."""
    order = np.argsort(energies, kind="stable")
    for block in np.array_split(order, -(-len(order) // (4 * count))):
        if parts and len(parts[0]) == count and energies[block[0]] > parts[0].scores[-1] - _SAME_ENERGY:
            break
        everything = Kept.lowest([*parts, Kept(*cell.canonical(rows[block]), energies[block])], None)
        parts = [Kept.lowest([everything.without_repeats()], count)]
    return parts[0]
