"""Random orderings of a cell in which no two atoms exclude each other."""

import math

import numpy as np

from aiida_csplattice.cells.crystal import CellContent
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.allowed import are_allowed, excluded_pairs
from aiida_csplattice.lattice.composition.filling import shuffled
from aiida_csplattice.lattice.exclusions import SHORTEST_BOND
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import SAME_DISTANCE, cartesian
from aiida_csplattice.lattice.supercells import Hnf
from aiida_csplattice.search.compiling import bare_kernel, inlined
from aiida_csplattice.search.streams import draw, new_stream

#: The cost of two atoms that exclude each other, in units of the temperature, rises through these values.
_CLASH_COSTS = np.array([2.0, 4.0, 6.0, 9.0, 20.0])
#: Tried swaps for each site at each cost. The next number is taken if atoms still exclude each other.
_SWEEPS = (20, 200, 2000, 2000, 2000)


def random_ordering(content: CellContent, hnf: Hnf, rng: np.random.Generator) -> Ordering:
    """Return a random allowed ordering of a supercell with this content."""
    lattice = content.lattice
    ordering = shuffled(lattice, hnf, content.filling, rng, groups=content.given.groups)
    if not lattice.has_exclusions or are_allowed(lattice, [ordering])[0]:
        return ordering
    labels, partners = ordering.array.copy(), swap_partners(content)
    is_atom = np.tile(lattice.element_index >= 0, (content.ncells, 1))
    bounds, rivals = rival_lists(lattice, hnf)
    for sweeps in _SWEEPS if len(partners) else ():
        _separate(labels, is_atom, bounds, rivals, partners, _CLASH_COSTS, sweeps * len(partners), new_stream(rng))
        ordering = Ordering(hnf, labels.tobytes())
        if are_allowed(lattice, [ordering])[0]:
            return ordering
    raise no_room(content)


def with_room(content: CellContent, hnf: Hnf) -> CellContent:
    """Return the content, without the longest of its soft exclusions if its atoms cannot be kept that far apart.

    Cubic garnet Li7La3Zr2O12 is an example: its refined occupancies need some lithium atoms 1.6 Å apart.
    """
    while content.crystal.soft_exclusions and content.lattice.has_exclusions:
        ends = cartesian(content.lattice, content.lattice.exclusions)
        distances = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        longest = distances.max()
        if longest < SHORTEST_BOND or _has_room(content, hnf):
            break
        note = (
            f"No ordering was found that keeps atoms more than {longest:.2f} Å apart at these occupancies, so sites "
            "at that distance may both be filled."
        )
        content = content.with_exclusions(distances < longest - SAME_DISTANCE, note)
    return content


def _has_room(content: CellContent, hnf: Hnf) -> bool:
    try:
        random_ordering(content, hnf, np.random.default_rng(0))
    except InputError:
        return False
    return True


def no_room(content: CellContent) -> InputError:
    """Return the error for a cell whose atoms cannot be kept apart."""
    return InputError(
        f"Found no ordering of {content.formula} in this cell in which no two atoms are on sites that exclude each "
        "other. Take another supercell, or lower the distance within which sites do, with --min-distance."
    )


def swap_partners(content: CellContent) -> np.ndarray:
    """Return a row (site, first, count) for each site that can change: it may swap with the sites of those rows."""
    rows, first = [np.empty((0, 3), dtype=np.int64)], 0
    for sites in content.swappable_sites():
        rows.append(np.column_stack(np.broadcast_arrays(sites, first, len(sites))))
        first += len(sites)
    return np.concatenate(rows)


def rival_lists(lattice: Lattice, hnf: Hnf) -> tuple[np.ndarray, np.ndarray]:
    """Return `bounds` and `rivals`: site s excludes the sites ``rivals[bounds[s] : bounds[s + 1]]``, maybe itself."""
    pairs = excluded_pairs(lattice, hnf)
    both_ways = np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0)
    nsites = hnf[0] * hnf[2] * hnf[5] * lattice.nsites
    return np.searchsorted(both_ways[:, 0], np.arange(nsites + 1)), np.ascontiguousarray(both_ways[:, 1])


@inlined
def draw_swap(partners: np.ndarray, stream: np.ndarray) -> tuple[int, int]:
    """Return two random sites of one group."""
    row = draw(stream, len(partners))
    return partners[row, 0], partners[partners[row, 1] + draw(stream, partners[row, 2]), 0]


@inlined
def is_accepted(change: float, temperature: float, stream: np.ndarray) -> bool:
    """Metropolis's rule."""
    return change <= 0 or change <= -temperature * math.log((draw(stream, 1 << 31) + 0.5) / (1 << 31))


@inlined
def clashes(site: int, labels: np.ndarray, is_atom: np.ndarray, bounds: np.ndarray, rivals: np.ndarray) -> int:
    """Return the number of atoms that exclude the one on `site`. `is_atom` is (sites, labels)."""
    count = 0
    if is_atom[site, labels[site]]:
        for place in range(bounds[site], bounds[site + 1]):
            count += is_atom[rivals[place], labels[rivals[place]]]
    return count


@bare_kernel
def _separate(
    labels: np.ndarray,
    is_atom: np.ndarray,
    bounds: np.ndarray,
    rivals: np.ndarray,
    partners: np.ndarray,
    costs: np.ndarray,
    steps: int,
    stream: np.ndarray,
) -> None:
    """Swap species so that atoms which exclude each other part."""
    for cost in costs:
        for _ in range(steps):
            a, b = draw_swap(partners, stream)
            before = clashes(a, labels, is_atom, bounds, rivals) + clashes(b, labels, is_atom, bounds, rivals)
            labels[a], labels[b] = labels[b], labels[a]
            after = clashes(a, labels, is_atom, bounds, rivals) + clashes(b, labels, is_atom, bounds, rivals)
            if not is_accepted(cost * (after - before), 1.0, stream):
                labels[a], labels[b] = labels[b], labels[a]
