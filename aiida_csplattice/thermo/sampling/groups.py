"""Sum the hundreds of terms that hold a site into a few tables, each over a group of its neighbours."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from aiida_csplattice.thermo.sampling.interactions import Site, Term, seen_from

#: The largest merged table. Larger ones need fewer look-ups, but fall out of the processor's caches.
GROUP_ENTRIES = 2304


class Group(NamedTuple):
    """Part of a site's energy: ``table.flat[own_stride * own label + sum(stride * label of each member)]``.

    The `members` are seen from the home cell, and map to their strides.
    """

    table: np.ndarray
    own_stride: int
    members: dict[Site, int]


def site_groups(terms: Sequence[Term], choices: np.ndarray) -> list[list[Group]]:
    """Return the groups of each basis site. Together they hold every term that the site is in."""
    groups: list[list[Group]] = [[] for _ in choices]
    small: list[list[Term]] = [[] for _ in choices]
    for sites, table in terms:
        for place, (basis, *_) in enumerate(sites):
            term = Term(seen_from(sites, place), table)
            if table.size > GROUP_ENTRIES:
                groups[basis].append(_as_group(term, basis))
            else:
                small[basis].append(term)
    for basis, own_terms in enumerate(small):
        groups[basis] += [_as_group(term, basis) for term in _merged(own_terms, basis, choices)]
    return groups


def strides(shape: Sequence[int]) -> list[int]:
    """Return how far apart the entries of a flat table are along each axis."""
    return [prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _as_group(term: Term, basis: int) -> Group:
    members = dict(zip(term.sites, strides(term.table.shape), strict=True))
    own_stride = members.pop((basis, 0, 0, 0))
    return Group(term.table, own_stride, members)


def _merged(terms: list[Term], basis: int, choices: np.ndarray) -> Iterator[Term]:
    """Yield few tables whose sum is that of the terms. The site itself is the last axis of each."""
    centre = (basis, 0, 0, 0)
    sites = [*sorted({site for term in terms for site in term.sites} - {centre}), centre]
    column_of = {site: column for column, site in enumerate(sites)}
    sizes = choices[[site[0] for site in sites]]
    holds = np.zeros((len(terms), len(sites)), dtype=np.float32)
    for row, term in enumerate(terms):
        holds[row, [column_of[site] for site in term.sites]] = 1

    left = np.arange(len(terms))
    while len(left):
        chosen = _next_group(holds[left], sizes)
        is_covered = holds[left] @ ~chosen == 0
        table = np.zeros(sizes[chosen])
        for term in (terms[row] for row in left[is_covered]):
            columns = [column_of[site] for site in term.sites]
            shape = [sizes[column] if column in columns else 1 for column in np.flatnonzero(chosen)]
            table += term.table.transpose(np.argsort(columns)).reshape(shape)
        left = left[~is_covered]
        yield Term([sites[column] for column in np.flatnonzero(chosen)], table)


def _next_group(holds: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Choose the sites of one table, given which sites each open term `holds`.

    It begins as the largest term. Each term that could still fit then votes for the sites that it lacks, the more
    strongly the less the table would have to grow for it.
    """
    chosen = holds[holds.sum(axis=1).argmax()] > 0
    while True:
        room = GROUP_ENTRIES / sizes[chosen].prod()
        growth = np.exp(holds @ (np.log(sizes) * ~chosen))
        strength = np.where(growth < room + 1e-3, growth**-2, 0.0)
        votes = strength @ holds * ~chosen
        if not votes.any():
            return chosen
        chosen[votes.argmax()] = True
