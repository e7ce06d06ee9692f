"""Count the orderings of a cell without visiting them. These counts take no heed of sites that exclude each other."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from math import comb, prod

import numpy as np

from aiida_csplattice.cells.order.cell import Cell
from aiida_csplattice.search.compiling import bare_kernel

#: The most entries in a table of all operations on all free sites. It takes 80 MB, and holds 6x6x6 cubes of fcc.
MAX_TABLE = 40_000_000
#: Beyond so many orderings, the symmetric ones are too few to show in the count, and costly to count.
_ASTRONOMICAL = 10**40


def multinomial(counts: Sequence[int]) -> int:
    """Return the number of ways to arrange so many of each species on as many sites."""
    return prod(comb(sum(counts[: n + 1]), count) for n, count in enumerate(counts))


def count_orderings(cell: Cell) -> int:
    """Return the number of ways to fill the cell's sites."""
    return prod(multinomial(counts.tolist()) for counts in cell.counts)


def has_table(cell: Cell) -> bool:
    """Whether the cell is small enough for a table of its symmetry, which exact counts and enumeration need."""
    return cell.group_order * len(cell.free) <= MAX_TABLE


def count_distinct(cell: Cell) -> tuple[int, bool]:
    """Return the number of orderings that no symmetry relates, and whether it is exact. If not, it is a lower bound.

    By Burnside's lemma it is the mean, over the operations, of the number of orderings that each leaves unchanged.
    """
    total = count_orderings(cell)
    if total > _ASTRONOMICAL or not has_table(cell):
        return -(-total // cell.group_order), False
    # Operations whose cycles have the same lengths on each group of sites leave as many orderings unchanged.
    table = cell.permutations
    group_of_place = np.repeat(np.arange(len(cell.counts)), np.diff(cell.bounds))
    codes = np.random.default_rng(0).integers(1 << 63, size=(len(cell.counts), len(table) + 1), dtype=np.uint64)
    signatures, lengths = np.zeros(table.shape[1], dtype=np.uint64), np.zeros(len(table), dtype=np.int64)
    _sign_cycles(table, group_of_place, codes, lengths, signatures)
    unchanged = 0
    for operation, alike in zip(*np.unique(signatures, return_index=True, return_counts=True)[1:], strict=True):
        _cycle_lengths(table, operation, lengths)
        by_group = zip(np.split(lengths, cell.bounds[1:-1]), cell.counts, strict=True)
        unchanged += int(alike) * prod(_unchanged_by(own.tolist(), counts.tolist()) for own, counts in by_group)
    return unchanged // cell.group_order, True


def _unchanged_by(lengths: list[int], counts: list[int]) -> int:
    """The ways to give each cycle one species, so that the species have these `counts` of sites."""
    cycles = Counter(length for length in lengths if length)
    sizes = sorted(cycles, reverse=True)
    needed = sorted(counts)[:-1]  # the commonest species takes the cycles that are left

    @cache
    def ways(species: int, left: tuple[int, ...]) -> int:
        if species == len(needed):
            return 1
        total = 0
        for taken in _takings(needed[species], sizes, left):
            rest = tuple(have - take for have, take in zip(left, taken, strict=True))
            total += prod(map(comb, left, taken)) * ways(species + 1, rest)
        return total

    return ways(0, tuple(cycles[size] for size in sizes))


def _takings(sites: int, sizes: Sequence[int], left: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yield how many cycles of each size to take, of those `left`, so that they cover so many sites."""
    if len(sizes) == 1:
        if sites % sizes[0] == 0 and sites // sizes[0] <= left[0]:
            yield (sites // sizes[0],)
        return
    for take in range(min(left[0], sites // sizes[0]) + 1):
        yield from ((take, *rest) for rest in _takings(sites - take * sizes[0], sizes[1:], left[1:]))


@bare_kernel
def _cycle_lengths(table: np.ndarray, operation: int, lengths: np.ndarray) -> None:
    """Write the length of each of an operation's cycles at the cycle's first place, and 0 at its other places."""
    for place in range(len(table)):
        lengths[place] = 1
    for first in range(len(table)):
        place = table[first, operation]
        while lengths[first] and place != first:
            lengths[first] += 1
            lengths[place] = 0
            place = table[place, operation]


@bare_kernel
def _sign_cycles(
    table: np.ndarray, groups: np.ndarray, codes: np.ndarray, lengths: np.ndarray, signatures: np.ndarray
) -> None:
    """Give each operation the sum of a random code for each cycle's group and length."""
    for operation in range(table.shape[1]):
        _cycle_lengths(table, operation, lengths)
        for place in range(len(table)):
            signatures[operation] += codes[groups[place], lengths[place]]
