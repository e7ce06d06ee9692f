"""The walk over the outer sites of one supercell, and the confirmation of what passes the single-precision filter."""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.search.chains import PlacedChains
from aiida_csplattice.search.compiling import bare_kernel, helper, inlined, merged
from aiida_csplattice.search.fold import Factors, factor_energy
from aiida_csplattice.search.pool import RESOLUTION
from aiida_csplattice.search.sweep.buckets import Buckets
from aiida_csplattice.search.sweep.layout import Shape
from aiida_csplattice.search.sweep.rows import Work, bound_lanes, descend, evaluate_row, locate_rows, sum_chains

DEPTH, BRANCHES, FOUND, NODES, ROWS_READ, CHECKS, CONFIRMED = range(7)  # entries of a walk's `tally`
TALLIES = 7


class Supercell(NamedTuple):
    """A supercell's energy, and its `symmetries`, of which the first `translations` are pure ones."""

    factors: Factors
    buckets: Buckets
    chains: PlacedChains
    symmetries: np.ndarray
    translations: int


class Bars(NamedTuple):
    """What an ordering must reach, as the reduced energy of its cell.

    For each composition: its `atoms`, the `hull` (minus infinity if it is not wanted), and the `best` that the task
    has met. `cut` and `reach` are the pool's. The filter's copies are raised by `margin`, for rounding errors, and may
    be out of date, which is always on the high side: `rows` for each middle node.

    For the bound, the hull's slope across a row is moved to the tail's fields: `tilts` (leaf, label, lane) are local
    chemical potentials, and `leans` their sums along each row. `peaks` are the greatest of each row less its lean, and
    `ceilings` those again by leaf and lane. Outer nodes that lead to nothing wanted are not `alive`.
    """

    atoms: np.ndarray
    hull: np.ndarray
    best: np.ndarray
    cut: np.ndarray
    reach: float
    margin: float
    rows: np.ndarray
    tilts: np.ndarray
    leans: np.ndarray
    peaks: np.ndarray
    ceilings: np.ndarray
    alive: np.ndarray


class Found(NamedTuple):
    """Orderings that reached their bar: active `labels`, reduced `energies` and the number of their composition."""

    labels: np.ndarray
    energies: np.ndarray
    compositions: np.ndarray


@inlined
def is_least(symmetries: np.ndarray, labels: np.ndarray, labelled: int, translations: int) -> bool:
    """Whether no image comes before the labelling, as far as the first `labelled` sites can tell.

    A labelling that one of the first `translations` leaves as it is belongs to a smaller cell, and fails too.
    """
    for image in range(len(symmetries)):
        same = True
        for site in range(labelled):
            source = symmetries[image, site]
            if source >= labelled or labels[source] > labels[site]:
                same = False
                break
            if labels[source] < labels[site]:
                return False
        if same and image < translations:
            return False
    return True


@inlined
def _bar(bars: Bars, composition: int) -> float:
    hull, best, atoms = bars.hull[composition], bars.best[composition], bars.atoms[composition]
    return max(min(hull, best) + bars.cut[0] * atoms, min(best - RESOLUTION * atoms, hull + bars.reach * atoms))


@helper
def _confirm(
    shape: Shape, cell: Supercell, bars: Bars, middle: int, work: Work, found: Found, tally: np.ndarray
) -> None:
    """Keep the entries of the row that are distinct orderings and reach their bar in double precision."""
    labels, row, (entries, tails) = work.labels, bars.rows[middle], shape.tail_labels.shape
    for entry in range(entries):
        composition = shape.final[middle, entry]
        # The bar may have fallen since the row was evaluated.
        if not work.row[entry] <= 0 or work.row[entry] + row[entry] > _bar(bars, composition) + 2 * bars.margin:
            continue
        for site in range(tails):
            labels[len(labels) - tails + site] = shape.tail_labels[entry, site]
        tally[CHECKS] += 1
        if not is_least(cell.symmetries, labels, len(labels), cell.translations):
            continue
        tally[CONFIRMED] += 1
        energy = factor_energy(cell.factors, labels) + work.sums[entry]
        if energy <= _bar(bars, composition):
            bars.best[composition] = min(bars.best[composition], energy)
            found.energies[tally[FOUND]], found.compositions[tally[FOUND]] = energy, composition
            for site in range(len(labels)):
                found.labels[tally[FOUND], site] = labels[site]
            tally[FOUND] += 1
    peak = -np.inf
    for entry in range(entries):
        row[entry] = min(_bar(bars, shape.final[middle, entry]) + bars.margin, row[entry])
        peak = max(peak, row[entry] - bars.leans[middle, entry])
    bars.peaks[middle] = peak


@merged
def _add_chains(shape: Shape, cell: Supercell, lane: int, work: Work) -> bool:
    """Add the chains to the row, unless symmetry rules the lane out: looking them up costs more than asking."""
    labelled = shape.outer + shape.lane_labels.shape[1]
    _label_lane(shape, lane, work.labels)
    if not is_least(cell.symmetries, work.labels, labelled, 0):
        return False
    sum_chains(cell.chains, shape.tail_labels, work)
    return True


@inlined
def _label_lane(shape: Shape, lane: int, labels: np.ndarray) -> None:
    for site in range(shape.lane_labels.shape[1]):
        labels[shape.outer + site] = shape.lane_labels[lane, site]


@merged
def _visit_leaf(shape: Shape, cell: Supercell, bars: Bars, work: Work, found: Found, tally: np.ndarray) -> None:
    """Cover every labelling of the lanes and the tail."""
    leaf, with_chains = work.nodes[shape.outer] - shape.first_leaf, len(cell.chains.bases) > 0
    ceilings = bars.ceilings[leaf]
    count = len(ceilings) if with_chains else bound_lanes(shape, cell.buckets, bars.tilts[leaf], ceilings, work)
    blocks = locate_rows(cell.buckets, work)
    for place in range(count):
        lane = place if with_chains else work.passed[place]
        middle = shape.middle[leaf, lane]
        if ceilings[lane] == -np.inf or (with_chains and not _add_chains(shape, cell, lane, work)):
            continue
        tally[ROWS_READ] += 1
        lowest = evaluate_row(shape, cell.buckets, lane, blocks, bars.rows[middle], work)
        if with_chains:
            lowest = np.float32(np.inf)
            for entry in range(len(work.row)):
                work.row[entry] += work.sums[entry]
                lowest = min(lowest, work.row[entry])
        if lowest <= 0:
            _label_lane(shape, lane, work.labels)
            _confirm(shape, cell, bars, middle, work, found, tally)
        ceilings[lane] = bars.peaks[middle]


@bare_kernel
def walk(
    shape: Shape,
    cell: Supercell,
    bars: Bars,
    share: tuple[int, int, int],
    limits: tuple[int, int],
    work: Work,
    found: Found,
    tally: np.ndarray,
) -> bool:
    """Walk on until the `limits` on nodes visited or orderings found are reached, and return whether the walk is over.

    With `share` = (depth, part, parts), only every parts-th branch at that depth is taken. The labels begin as -1.
    """
    labels, nodes, depth = work.labels, work.nodes, tally[DEPTH]
    while depth >= 0 and tally[NODES] < limits[0] and tally[FOUND] < limits[1]:
        if tally[NODES]:
            labels[depth] += 1
            if labels[depth] == shape.radix[depth]:
                labels[depth] = -1
                depth -= 1
                continue
            nodes[depth + 1] = shape.step[nodes[depth], labels[depth]]
            if not (bars.alive[nodes[depth + 1]] and is_least(cell.symmetries, labels, depth + 1, 0)):
                continue
            if depth + 1 == share[0]:
                tally[BRANCHES] += 1
                if tally[BRANCHES] % share[2] != share[1]:
                    continue
            depth += 1
        tally[NODES] += 1
        descend(cell.buckets, depth, work)
        if depth == shape.outer:
            _visit_leaf(shape, cell, bars, work, found, tally)
            depth -= 1
    tally[DEPTH] = depth
    return depth < 0
