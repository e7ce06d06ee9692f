"""Visit each symmetrically distinct ordering of a cell once, by orderly generation (Read 1978; Faradžev 1978).

A *stage* puts one species on one group of sites, a site at a time and in ascending order. One species of each group
has no stage, and takes the sites that are left. A set of sites is a mask, whose highest bit is the group's first
site, and it is *canonical* if no operation gives a greater mask. A canonical set stays canonical when its last site
is taken away. So a set that is not canonical is dropped with all that would follow from it, and the work grows with
the number of distinct orderings, not with the number of all. A later stage tests only the operations that keep the
earlier stages' sets, which are few.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aiida_csplattice.cells.order.cell import Cell
from aiida_csplattice.cells.order.counting import count_orderings, has_table, multinomial
from aiida_csplattice.cells.shuffling import rival_lists
from aiida_csplattice.search.compiling import bare_kernel, helper, inlined

#: A mask holds so many of a group's sites. Where two masks are equal, any further sites are compared one by one.
_BITS = 32
_FIRST_BIT = 1 << (_BITS - 1)
#: Operations that are tested together, between two looks at whether one has given a greater mask.
_BLOCK = 128
#: The most masks in memory: one for each operation and each atom that is placed. They take 80 MB.
_MOST_MASKS = 20_000_000
#: The labels that one call of the kernel returns. Ranking is fastest when they stay in the processor's cache.
_BATCH_LABELS = 1 << 17
#: Nominal seconds of testing one operation on one set, and of trying one site whatever the operations.
_TEST_SECONDS, _TRY_SECONDS = 5e-10, 2e-8
#: The kernel returns after this much work, even with no ordering, so that Ctrl-C and the limit on effort are heeded.
_CALL_SECONDS = 0.2


class _Plan(NamedTuple):
    """For each *depth*, which is one atom to place: its `stage` and `label`, and how many `remain` in the stage."""

    stage: np.ndarray
    label: np.ndarray
    remain: np.ndarray
    start: np.ndarray  #: the first place of the stage's group
    end: np.ndarray
    permutations: np.ndarray
    rival_bounds: np.ndarray
    rivals: np.ndarray
    blank: np.ndarray  #: the row before any stage


class _Walk(NamedTuple):
    """Where the walk stands. ``masks[depth, n]`` is the image of the set so far under the stage's operation n."""

    depth: np.ndarray
    row: np.ndarray
    tried: np.ndarray  #: the last place tried at each depth
    room: np.ndarray  #: the open places after it
    is_placed: np.ndarray
    blocked: np.ndarray  #: for each place, the atoms that exclude it
    masks: np.ndarray
    operations: np.ndarray  #: (stage, n): those that keep the sets of the earlier stages
    noperations: np.ndarray
    marks: np.ndarray
    seconds: np.ndarray  #: the nominal work so far


class Enumeration:
    """Iterating gives batches of distinct rows with their multiplicities. `seconds` is the nominal work so far."""

    def __init__(self, cell: Cell) -> None:
        self.cell, self.seconds = cell, 0.0
        self._stages, self._blank = _stages(cell)

    @property
    def is_possible(self) -> bool:
        """Whether the tables fit in memory."""
        depths = sum(count for *_, count in self._stages)
        return has_table(self.cell) and (depths + 1) * self.cell.group_order <= _MOST_MASKS

    @property
    def expected_seconds(self) -> float:
        """The nominal work of the whole walk if no sites excluded each other. Its first stage tests every operation."""
        if not self._stages:
            return 0.0
        group, _, count = self._stages[0]
        first_sets = multinomial([count, int(self.cell.counts[group].sum()) - count])
        tries = count_orderings(self.cell) // self.cell.group_order
        return 4 * (_TEST_SECONDS * min(first_sets, 10**30) + _TRY_SECONDS * min(tries, 10**30))

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        cell = self.cell
        if not self._stages:
            yield self._blank[None], np.ones(1, dtype=np.int64)
            return
        plan, walk = self._prepare()
        size = max(_BATCH_LABELS // len(cell.free), 256)
        while walk.depth[0] >= 0:
            rows, stabilisers = np.empty((size, len(cell.free)), dtype=np.uint8), np.empty(size, dtype=np.int64)
            count = _advance(plan, walk, rows, stabilisers, walk.seconds[0] + _CALL_SECONDS)
            self.seconds = float(walk.seconds[0])
            yield rows[:count], cell.group_order // stabilisers[:count]

    def _prepare(self) -> tuple[_Plan, _Walk]:
        cell, nplaces, order = self.cell, len(self.cell.free), self.cell.group_order
        by_depth = [
            (stage, label, count - 1 - placed, *cell.bounds[group : group + 2])
            for stage, (group, label, count) in enumerate(self._stages)
            for placed in range(count)
        ]
        stage, label, remain, start, end = np.ascontiguousarray(np.transpose(by_depth))
        rival_bounds, rivals, blocked = _rivals_among_places(cell)
        plan = _Plan(stage, label, remain, start, end, cell.permutations, rival_bounds, rivals, self._blank)
        operations = np.zeros((len(self._stages), order), dtype=np.uint32)
        operations[0] = np.arange(order)
        walk = _Walk(
            depth=np.zeros(1, dtype=np.int64),
            row=self._blank.copy(),
            tried=np.full(len(by_depth), plan.start[0] - 1),
            room=np.full(len(by_depth), np.count_nonzero(blocked[plan.start[0] : plan.end[0]] == 0)),
            is_placed=np.zeros(len(by_depth), dtype=np.bool_),
            blocked=blocked,
            masks=np.zeros((len(by_depth) + 1, order), dtype=np.uint32),
            operations=operations,
            noperations=np.full(len(self._stages), order),
            marks=np.zeros(nplaces, dtype=np.bool_),
            seconds=np.zeros(1),
        )
        return plan, walk


def _stages(cell: Cell) -> tuple[list[tuple[int, int, int]], np.ndarray]:
    """Return the group, label and count of each stage, and the row of the species that have none.

    The commonest species has none or, where sites exclude each other, the vacancy.
    """
    stages, blank = [], np.zeros(len(cell.free), dtype=np.uint8)
    for group, counts in enumerate(cell.counts):
        places = slice(*cell.bounds[group : group + 2])
        has_rivals = np.isin(cell.bases[places], cell.lattice.exclusions[..., 0]).any()
        blank[places] = last = len(counts) - 1 if has_rivals else int(counts.argmax())
        stages += [(group, label, int(count)) for label, count in enumerate(counts) if count and label != last]
    # The first stage tests every operation on each of its sets, so the stage with the fewest sets goes first.
    sets = {stage: multinomial([stage[2], int(cell.counts[stage[0]].sum()) - stage[2]]) for stage in stages}
    return sorted(stages, key=lambda stage: sets[stage]), blank


def _rivals_among_places(cell: Cell) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the places that each place excludes, between their bounds, and 1 for each that can never be filled."""
    bounds, rivals = rival_lists(cell.lattice, cell.hnf)
    own = [rivals[bounds[site] : bounds[site + 1]] for site in cell.free]
    bases = np.arange(len(cell.places)) % cell.lattice.nsites
    usual_labels = cell.content.given.shares.argmax(axis=1)[bases]
    always_filled = (cell.places < 0) & (cell.lattice.element_index[bases, usual_labels] >= 0)
    blocked = [site in sites or always_filled[sites].any() for site, sites in zip(cell.free, own, strict=True)]
    places = [cell.places[sites][cell.places[sites] >= 0] for sites in own]
    return np.cumsum([0, *map(len, places)]), np.concatenate(places), np.array(blocked, dtype=np.int64)


@inlined
def _is_open(plan: _Plan, walk: _Walk, place: int) -> bool:
    return walk.row[place] == plan.blank[place] and walk.blocked[place] == 0


@inlined
def _set(plan: _Plan, walk: _Walk, depth: int, is_placed: bool) -> None:
    """Put the atom of a depth on the place that it has tried last, or take it away."""
    place = walk.tried[depth]
    walk.is_placed[depth] = is_placed
    walk.row[place] = plan.label[depth] if is_placed else plan.blank[place]
    for rival in range(plan.rival_bounds[place], plan.rival_bounds[place + 1]):
        walk.blocked[plan.rivals[rival]] += 1 if is_placed else -1


@inlined
def _bit(place: int, start: int) -> np.uint32:
    """The bit of a place in the mask of a group that begins at `start`. It is 0 beyond the mask."""
    rank = np.uint32(place - start)
    return np.uint32(np.uint32(_FIRST_BIT >> (rank & (_BITS - 1))) * (rank < _BITS))


@helper
def _extend_masks(
    images: np.ndarray, operations: np.ndarray, count: int, start: int, old: np.ndarray, new: np.ndarray
) -> int:
    """Add a site, which the operations take to `images`, to their masks.

    Return how many masks equal that of the identity or, at the first that is greater, minus the number tested.
    """
    own, equal = np.uint32(old[0] | _bit(images[0], start)), 0
    for first in range(0, count, _BLOCK):
        last = min(first + _BLOCK, count)
        if count == len(images):  # all operations, in their own order: this loop is vectorised
            for n in range(np.uint64(first), np.uint64(last)):
                new[n] = old[n] | _bit(images[n], start)
        else:
            for n in range(np.uint64(first), np.uint64(last)):
                new[n] = old[n] | _bit(images[operations[n]], start)
        greatest, same = own, np.uint32(0)
        for n in range(np.uint64(first), np.uint64(last)):
            greatest, same = max(greatest, new[n]), np.uint32(same + (new[n] == own))
        if greatest > own:
            return -last
        equal += int(same)
    return equal


@helper
def _compare_sites(plan: _Plan, walk: _Walk, depth: int, operation: int) -> int:
    """Return 1, 0 or -1 as the image of the stage's set is greater than the set, the same, or less."""
    first = depth
    while first > 0 and plan.stage[first - 1] == plan.stage[depth]:
        first -= 1
    for own in range(first, depth + 1):
        walk.marks[walk.tried[own]] = True
    # The set that has the first site which the other lacks is the greater.
    gained = lost = len(walk.row)
    for own in range(first, depth + 1):
        image = plan.permutations[walk.tried[own], operation]
        gained = gained if walk.marks[image] else min(gained, image)
        walk.marks[image] = False
    for own in range(first, depth + 1):
        lost = min(lost, walk.tried[own]) if walk.marks[walk.tried[own]] else lost
        walk.marks[walk.tried[own]] = False
    return (gained < lost) - (gained > lost)


@inlined
def _stabiliser(plan: _Plan, walk: _Walk, depth: int) -> int:
    """Return how many operations keep the stage's set with the place last tried, or 0 if that set is not canonical.

    At the end of a stage, they become the operations of the next.
    """
    stage, start, masks = plan.stage[depth], plan.start[depth], walk.masks[depth + 1]
    operations, count = walk.operations[stage], walk.noperations[stage]
    equal = _extend_masks(plan.permutations[walk.tried[depth]], operations, count, start, walk.masks[depth], masks)
    walk.seconds[0] += _TRY_SECONDS + _TEST_SECONDS * (count if equal > 0 else -equal)
    is_long = walk.tried[depth] - start >= _BITS  # the mask then lacks some of the set
    hands_on = plan.remain[depth] == 0 and stage + 1 < len(walk.operations)
    if equal < 0 or not (is_long or hands_on):
        return max(equal, 0)
    if equal == 1:  # the identity alone, which is always the first operation
        return 1
    kept = 0
    for n in range(count):
        if masks[n] == masks[0]:
            order = _compare_sites(plan, walk, depth, operations[n]) if is_long else 0
            walk.seconds[0] += _TRY_SECONDS * is_long
            if order > 0:
                return 0
            if order == 0 and hands_on:
                walk.operations[stage + 1, kept] = operations[n]
            kept += order == 0
    return kept


@inlined
def _descend(plan: _Plan, walk: _Walk, depth: int, kept: int) -> None:
    """Prepare the depth after `depth`, whose set `kept` operations keep."""
    below = depth + 1
    walk.tried[below] = walk.tried[depth]
    if plan.remain[depth] == 0:
        walk.tried[below] = plan.start[below] - 1
        walk.noperations[plan.stage[below]] = kept
        for n in range(kept):
            walk.masks[below, n] = 0
    walk.room[below] = 0
    for place in range(walk.tried[below] + 1, plan.end[below]):
        walk.room[below] += _is_open(plan, walk, place)


@bare_kernel
def _advance(plan: _Plan, walk: _Walk, rows: np.ndarray, stabilisers: np.ndarray, until: float) -> int:
    """Walk on until `rows` is full, the nominal time is `until`, or the walk has ended. Return the rows written."""
    depth, count = walk.depth[0], 0
    while depth >= 0 and count < len(rows) and walk.seconds[0] < until:
        if walk.is_placed[depth]:
            _set(plan, walk, depth, False)
        if walk.room[depth] <= plan.remain[depth]:
            depth -= 1
            continue
        walk.room[depth] -= 1
        walk.tried[depth] += 1
        while not _is_open(plan, walk, walk.tried[depth]):
            walk.tried[depth] += 1
        kept = _stabiliser(plan, walk, depth)
        if kept == 0:
            continue
        _set(plan, walk, depth, True)
        if depth + 1 < len(plan.stage):
            _descend(plan, walk, depth, kept)
            depth += 1
            continue
        for place in range(len(walk.row)):
            rows[count, place] = walk.row[place]
        stabilisers[count] = kept
        count += 1
    walk.depth[0] = depth
    return count
