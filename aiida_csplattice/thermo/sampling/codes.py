"""The energy of changing one site, from table entries that each site keeps up to date.

For each of its groups a site keeps the index, or *code*, that its neighbours' labels give. So a trial reads two
entries a group, and only an accepted move touches the neighbours. A site at the centre of a halved train also keeps a
code for each half.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from aiida_csplattice.search.compiling import bare_kernel, inlined
from aiida_csplattice.thermo.sampling.groups import Group, strides
from aiida_csplattice.thermo.sampling.interactions import HalvedTrain, Site, seen_from


class Tables(NamedTuple):
    """A potential as these functions read it."""

    values: np.ndarray  #: all tables, flat, in eV
    groups: np.ndarray  #: (basis,) how many a site has
    own: np.ndarray  #: (basis, group) the stride of the site's own label
    updates: np.ndarray  #: rows of (neighbour, its column of codes, this site's stride in it)
    first: np.ndarray  #: (basis, neighbour + 1) where the `updates` of each neighbour begin
    halves: np.ndarray  #: the `updates` that belong to half a train; the other half is in column ``^ 1``
    first_half: np.ndarray  #: (basis + 1,)
    rank: int  #: of the halved trains, or 0 if there are none
    first_codes: np.ndarray  #: (basis, column) the codes when every label is 0


class Coded(NamedTuple):
    """A cell's sites, with their labels and codes."""

    basis: np.ndarray
    neighbours: np.ndarray
    labels: np.ndarray
    codes: np.ndarray


class _Column(NamedTuple):
    """One code of a site: the table that it indexes, and the stride of each site that it depends on."""

    table: np.ndarray
    members: dict[Site, int]


def make_tables(
    groups: Sequence[Sequence[Group]], halved: Sequence[HalvedTrain], choices: np.ndarray
) -> tuple[Tables, list[list[Site]]]:
    """Return the tables, and for each basis site the neighbours whose codes depend on it."""
    columns = _columns(groups, halved, choices)
    readers: list[dict[Site, list[tuple[int, int]]]] = [defaultdict(list) for _ in groups]
    for basis, own_columns in enumerate(columns):
        for column, (_, members) in enumerate(own_columns):
            for (member, i, j, k), stride in members.items():
                readers[member][basis, -i, -j, -k].append((column, stride))

    rows = []
    for basis, own_readers in enumerate(readers):
        for neighbour, (holder, entries) in enumerate(own_readers.items()):
            for column, stride in entries:
                is_half = column >= len(groups[holder[0]])
                rows.append((basis, neighbour, column, stride, is_half))
    updates = np.array(rows, dtype=np.uint32).reshape(-1, 5)
    halves = updates[updates[:, 4] > 0]
    width = max(map(len, readers)) + 1
    places = np.arange(len(groups) * width).reshape(-1, width)

    distinct = {id(column.table): column.table for own_columns in columns for column in own_columns}
    ends = np.cumsum([table.size for table in distinct.values()])
    offset_of = dict(zip(distinct, [0, *ends], strict=False))
    tables = Tables(
        values=np.concatenate([table.ravel() for table in distinct.values()]),
        groups=np.array([len(own_groups) for own_groups in groups], dtype=np.uint32),
        own=_padded([[group.own_stride for group in own_groups] for own_groups in groups]),
        updates=np.ascontiguousarray(updates[:, 1:4]),
        first=np.searchsorted(updates[:, 0] * width + updates[:, 1], places).astype(np.uint32),
        halves=np.ascontiguousarray(halves[:, 1:4]),
        first_half=np.searchsorted(halves[:, 0], np.arange(len(groups) + 1)).astype(np.uint32),
        rank=halved[0].left.shape[1] if halved else 0,
        first_codes=_padded([[offset_of[id(column.table)] for column in own_columns] for own_columns in columns]),
    )
    return tables, [list(own_readers) for own_readers in readers]


def _columns(
    groups: Sequence[Sequence[Group]], halved: Sequence[HalvedTrain], choices: np.ndarray
) -> list[list[_Column]]:
    columns = [[_Column(group.table, group.members) for group in own_groups] for own_groups in groups]
    for own_columns in columns:
        if len(own_columns) % 2:  # the two halves of a train must differ in the last bit of their column alone
            own_columns.append(_Column(own_columns[0].table, {}))
    for sites, left, right in halved:
        seen = seen_from(sites, 0)
        shape = [int(choices[site[0]]) for site in sites]
        middle = next(count for count in range(len(sites)) if prod(shape[:count]) == len(left))
        for part, half in ((slice(middle), left), (slice(middle, None), right)):
            member_strides = strides([*shape[part], half.shape[1]])[:-1]
            columns[sites[0][0]].append(_Column(half, dict(zip(seen[part], member_strides, strict=True))))
    return columns


def _padded(rows: list[list[int]]) -> np.ndarray:
    width = max(map(len, rows))
    return np.array([row + [0] * (width - len(row)) for row in rows], dtype=np.uint32)


@inlined
def cost(tables: Tables, cell: Coded, site: int, old: int, new: int) -> float:
    """Return the energy in eV of changing one site's label."""
    basis, values, total = cell.basis[site], tables.values, 0.0
    for group in range(tables.groups[basis]):
        code, own = cell.codes[site, group], tables.own[basis, group]
        total += values[np.uint32(code + new * own)] - values[np.uint32(code + old * own)]
    for row in range(tables.first_half[basis], tables.first_half[basis + 1]):
        holder, column = cell.neighbours[site, tables.halves[row, 0]], tables.halves[row, 1]
        before, other = cell.codes[holder, column], cell.codes[holder, np.uint32(column ^ 1)]
        after = np.uint32(before + (new - old) * tables.halves[row, 2])
        for n in range(tables.rank):
            total += (values[after + n] - values[before + n]) * values[other + n]
    return total


@inlined
def recode(tables: Tables, cell: Coded, site: int, step: int, begin: int, end: int) -> None:
    """Tell the neighbours from `begin` to `end` that a site's label has changed by `step`."""
    basis, updates = cell.basis[site], tables.updates
    for row in range(tables.first[basis, begin], tables.first[basis, end]):
        cell.codes[cell.neighbours[site, updates[row, 0]], updates[row, 1]] += step * updates[row, 2]


@bare_kernel
def assign(tables: Tables, cell: Coded, labels: np.ndarray) -> float:
    """Give the cell these `labels`, and return the change of its energy."""
    total = 0.0
    for site in range(len(labels)):
        old, new = np.int64(cell.labels[site]), np.int64(labels[site])
        if old != new:
            total += cost(tables, cell, site, old, new)
            recode(tables, cell, site, new - old, 0, cell.neighbours.shape[1])
            cell.labels[site] = new
    return total


@bare_kernel
def single_changes(tables: Tables, cell: Coded, choices: np.ndarray, costs: np.ndarray) -> None:
    """Write into `costs` (sites, label) the energy of giving one site another label."""
    for site in range(len(cell.labels)):
        for label in range(choices[cell.basis[site]]):
            costs[site, label] = cost(tables, cell, site, np.int64(cell.labels[site]), label)
