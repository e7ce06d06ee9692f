"""How the change of one site changes the fields of all the others, as vectors to add.

Only differences between a site's fields matter, so label 0 is left out. The other fields of a supercell form one row,
site by site, which is cut into *chunks* of one vector. The changed site is in the home cell, and translation
gives the rest.
"""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.jit import kernel
from aiida_csplattice.search.compiling import bare_kernel, inlined
from aiida_csplattice.search.fold import Factors
from aiida_csplattice.search.simd import WIDE, padded
from aiida_csplattice.search.tables import MAX_ORDER


class Couplings(NamedTuple):
    """An entry sums the factors that hold the changed site, a target in one chunk, and the same `others`.

    There are up to two others, and an absent one is the extra site whose label is always 0. The entries of home site h
    and chunk c with up to one other, then those with two, lie between ``bounds[h, 2 * c]`` and the next two bounds.
    ``changes[pair_of(old, new)]`` has the entry's table at its `starts`: a vector for each labelling of the others,
    which is what a change to the higher of the two labels adds to the chunk.
    """

    bounds: np.ndarray
    others: np.ndarray
    starts: np.ndarray
    changes: np.ndarray


def couple(factors: Factors, homes: int, nsites: int, radix: int) -> Couplings:
    """Regroup the factors of a supercell with `nsites` active sites, of which the first `homes` are the home cell's."""
    groups = 2 * padded(nsites * (radix - 1)) // WIDE
    links, keys = _links(factors, homes, nsites, radix, groups)
    keys, owners = np.unique(keys, return_inverse=True)
    group, *others = np.unravel_index(keys, (homes * groups, nsites + 1, nsites + 1))
    sizes = WIDE * radix ** (np.array(others) < nsites).sum(axis=0)
    starts = np.cumsum(sizes) - sizes
    changes = np.zeros((radix * (radix - 1) // 2, sizes.sum()), dtype=np.float32)
    _tabulate(factors, links, starts[owners], radix, changes)
    bounds = np.searchsorted(group, np.add.outer(groups * np.arange(homes), np.arange(groups + 1)))
    return Couplings(bounds, np.column_stack(others).astype(np.uint32), starts.astype(np.uint32), changes)


@inlined
def pair_of(old: int, new: int) -> int:
    """Return the number of a pair of different labels, whichever is first."""
    higher = max(old, new)
    return higher * (higher - 1) // 2 + min(old, new)


@inlined
def _other_axes(order: int, changed: int, target: int) -> tuple[int, int]:
    """Return the axes of a factor that are neither of these two, with -1 for an absent one."""
    first = second = -1
    for axis in range(order - 1, -1, -1):
        if axis != changed and axis != target:
            first, second = axis, first
    return first, second


@kernel
def _links(factors: Factors, homes: int, nsites: int, radix: int, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """List each factor, changed axis, target axis and label of the target, and the key of the entry that it adds to."""
    most = MAX_ORDER * (MAX_ORDER - 1) * (radix - 1) * len(factors.orders)
    links, keys, count = np.empty((most, 4), np.int32), np.empty(most, np.int64), 0
    for factor in range(len(factors.orders)):
        order, sites = factors.orders[factor], factors.sites[factor]
        for changed in range(order):
            for target in range(order if sites[changed] < homes else 0):
                first, second = _other_axes(order, changed, target)
                for label in range(1, radix if target != changed else 0):
                    chunk = (sites[target] * (radix - 1) + label - 1) // WIDE
                    key = sites[changed] * groups + 2 * chunk + (second >= 0)
                    for axis in (first, second):
                        key = key * (nsites + 1) + (sites[axis] if axis >= 0 else nsites)
                    links[count, 0], links[count, 1], links[count, 2], links[count, 3] = factor, changed, target, label
                    keys[count] = key
                    count += 1
    return links[:count], keys[:count]


@bare_kernel
def _tabulate(factors: Factors, links: np.ndarray, starts: np.ndarray, radix: int, changes: np.ndarray) -> None:
    """Add each link to the table of its entry, which begins at its `starts`."""
    for link in range(len(links)):
        factor, changed, target, label = links[link, 0], links[link, 1], links[link, 2], links[link, 3]
        strides, values = factors.strides[factor], factors.values[factors.starts[factor] :]
        first, second = _other_axes(factors.orders[factor], changed, target)
        place, up = (
            starts[link] + (factors.sites[factor, target] * (radix - 1) + label - 1) % WIDE,
            label * strides[target],
        )
        for outer in range(radix if second >= 0 else 1):
            for inner in range(radix if first >= 0 else 1):
                read, write = outer * strides[second] + inner * strides[first], place + (outer * radix + inner) * WIDE
                for higher in range(1, radix):
                    after = read + higher * strides[changed]
                    for lower in range(higher):
                        before = read + lower * strides[changed]
                        change = values[after + up] - values[after] - values[before + up] + values[before]
                        changes[pair_of(lower, higher), write] += change
