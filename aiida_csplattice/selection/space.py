"""Orderings that need no potential to find: all the small ones, and random ones in a composition window."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations, product
from math import prod

import numpy as np

from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.composition.allowed import are_allowed
from aiida_csplattice.lattice.composition.filling import (
    filling_matrices,
    nearest_allowed,
    shuffled,
    solve_integers,
    split_filling,
)
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.enumeration import enumerate_orderings, labellings
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import Hnf, distinct_supercells

_LABELLINGS = 15_000  # about 1,500 distinct orderings, such as a ternary's to 6 atoms
_LABELLINGS_PER_ORDERING = 20  # an upper estimate
_FILTERED_LABELLINGS = 300_000  # of these, only those that meet the constraints count
_SAMPLES = 2000
_SHUFFLES = 16  # random orderings made from each composition that is found
_REPAIRS = 3  # likewise where sites exclude each other, and each takes an integer programme

_enumerated = lru_cache(maxsize=64)(enumerate_orderings)


def mixing_species(lattice: Lattice) -> int:
    """Return the number of species, a vacancy among them, on the sites that have a choice."""
    return len({name for site in lattice.active for name in lattice.allowed[site]})


def freedom(lattice: Lattice, orderings: Sequence[Ordering]) -> np.ndarray:
    """Return how many species each ordering has beyond one on each sublattice: 0 for an end member, 1 for a binary."""
    present = [len(set(zip(lattice.sublattices * o.ncells, o.labels, strict=True))) for o in orderings]
    return np.array(present, dtype=np.int64) - len(set(lattice.sublattices))


def small_orderings(lattice: Lattice, *, max_atoms: int, extra: int = 0) -> tuple[list[Ordering], bool]:
    """Return every allowed ordering of the sizes that are quick to list, and whether those reach `max_atoms`.

    The list is lengthened by about `extra` orderings or more, in whole sizes.
    """
    found: list[Ordering] = []
    left = _LABELLINGS + _LABELLINGS_PER_ORDERING * extra
    for ncells in range(1, lattice.max_cells(max_atoms) + 1):
        count = prod(map(len, lattice.allowed)) ** ncells
        if len(lattice.constraints) and count <= _FILTERED_LABELLINGS:
            count = len(labellings(lattice, ncells))
        left -= len(distinct_supercells(lattice, ncells)) * count
        if left < 0:
            return found, False
        found += _enumerated(lattice, ncells)
    return found, True


def count_orderings(lattice: Lattice, max_atoms: int, composition: str | None = None) -> tuple[float, bool]:
    """Return the number of distinct orderings in a campaign's space, and whether it is exact.

    Sizes that are too large to list count as their labellings over the order of their symmetry, exclusions aside.
    That misses the extra weight of symmetric orderings: up to half of the number, less in larger cells.
    """
    window, rng = CompositionWindow.parse(composition, lattice), np.random.default_rng(0)
    small, complete = small_orderings(lattice, max_atoms=max_atoms)
    total = float(window.admits(element_counts(lattice, small), max_atoms).sum())
    listed = lattice.max_cells(max_atoms) if complete else max((ordering.ncells for ordering in small), default=0)
    # Operations that act alike on the sites with a choice, as the mirror in a sheet's own plane does, count once.
    rotations, site_map = lattice.symmetry.rotations[..., lattice.pbc], lattice.symmetry.site_map[:, lattice.active]
    order = len(np.unique(np.hstack([rotations.reshape(len(site_map), -1), site_map]), axis=0))
    for ncells in range(listed + 1, lattice.max_cells(max_atoms) + 1):
        divisors = [n for n in range(1, ncells + 1) if ncells % n == 0]
        supercells = sum(a * a * c for a in divisors for c in divisors if ncells % (a * c) == 0)
        supercells = supercells if lattice.pbc[2] else sum(divisors)
        total += _admissible_labellings(lattice, ncells, window, max_atoms, rng) * supercells / (ncells * order)
    return total, complete


def _admissible_labellings(
    lattice: Lattice, ncells: int, window: CompositionWindow, max_atoms: int, rng: np.random.Generator
) -> float:
    """An estimate by importance sampling, about the admissible filling that is closest to an even one."""
    sublattices = Counter(lattice.allowed).items()
    even = [
        np.bincount(np.arange(sites * ncells) % len(species), minlength=len(species)) for species, sites in sublattices
    ]
    centre = closest_filling(lattice, even, window, max_atoms) if window.fits(lattice, ncells, max_atoms) else None
    if centre is None:
        return 0.0
    shares = [(numbers + 0.1) / (numbers + 0.1).sum() for numbers in centre]
    drawn = np.hstack([rng.multinomial(n.sum(), p, _SAMPLES) for n, p in zip(centre, shares, strict=True)])
    inside = window.admits(drawn @ filling_matrices(lattice)[0].T, max_atoms)
    return float(np.exp(np.minimum(-drawn[inside] @ np.log(np.concatenate(shares)), 600)).sum() / _SAMPLES)


def random_orderings(
    lattice: Lattice, window: CompositionWindow, rng: np.random.Generator, *, max_atoms: int, tries: int
) -> list[Ordering]:
    """Return distinct allowed orderings in the window, from `tries` compositions with sizes from the largest down."""
    found = []
    for ncells in np.resize(np.arange(lattice.max_cells(max_atoms), 0, -1), tries).tolist():
        wanted = [
            rng.multinomial(sites * ncells, rng.dirichlet(np.ones(len(species))))
            for species, sites in Counter(lattice.allowed).items()
        ]
        filling = closest_filling(lattice, wanted, window, max_atoms)
        if filling is not None:
            supercells = distinct_supercells(lattice, ncells)
            picks = rng.integers(len(supercells), size=_REPAIRS if lattice.has_exclusions else _SHUFFLES)
            found += [random_ordering(lattice, supercells[pick], filling, window, max_atoms, rng) for pick in picks]
    return list(dict.fromkeys(canonical_many(lattice, [ordering for ordering in found if ordering is not None])))


def random_ordering(
    lattice: Lattice,
    hnf: Hnf,
    filling: Sequence[np.ndarray],
    window: CompositionWindow,
    max_atoms: int,
    rng: np.random.Generator,
) -> Ordering | None:
    """Return a random allowed ordering of a supercell with an admissible `filling`, or as near it as exclusions let."""
    ordering = shuffled(lattice, hnf, filling, rng)
    if not lattice.has_exclusions or are_allowed(lattice, [ordering])[0]:
        return ordering
    limits = [(window.inequalities, 0, np.inf), (np.ones(len(lattice.elements)), 1, max_atoms)]
    return nearest_allowed(lattice, ordering, limits, rng)


def closest_filling(
    lattice: Lattice, wanted: Sequence[np.ndarray], window: CompositionWindow, max_atoms: int
) -> list[np.ndarray] | None:
    """Return the numbers of each species on each sublattice that are admissible and closest to `wanted`, if any."""
    to_counts, to_sites, _ = filling_matrices(lattice)
    target = np.concatenate(wanted)
    if window.admits(to_counts @ target, max_atoms):
        return list(wanted)
    limits = [
        (to_sites, to_sites @ target, to_sites @ target),
        (window.inequalities @ to_counts, 0, np.inf),
        (to_counts.sum(axis=0, keepdims=True), 1, max_atoms),
    ]
    # Each number is a part up to its target, which is free, plus an excess, which costs.
    parts = solve_integers(
        np.repeat([0.0, 1.0], len(target)),
        [(np.tile(matrix, 2), least, most) for matrix, least, most in limits],
        upper=np.concatenate([target, np.full(len(target), np.inf)]),
    )
    return None if parts is None else split_filling(lattice, parts.reshape(2, -1).sum(axis=0))


def atom_fractions(lattice: Lattice, orderings: Sequence[Ordering]) -> tuple[np.ndarray, np.ndarray]:
    """Return each ordering's composition and its number of atoms."""
    counts = element_counts(lattice, orderings)
    natoms = counts.sum(axis=1)
    return counts / natoms[:, None], natoms


def binary_windows(lattice: Lattice, window: CompositionWindow) -> dict[tuple[str, ...], CompositionWindow]:
    """Return the species of each binary, in which one sublattice mixes two, with its part of the window."""
    sublattices = list(dict.fromkeys(lattice.allowed))
    binaries = {
        tuple(sorted({*single[:index], *pair, *single[index + 1 :]}))
        for single in product(*sublattices)
        for index, species in enumerate(sublattices)
        for pair in combinations(species, 2)
    }
    parts = {}
    for species in sorted(binaries):
        upper = tuple(most * (name in species) for name, most in zip(lattice.elements, window.upper, strict=True))
        if sum(upper) >= 1 and np.less_equal(window.lower, upper).all():
            parts[species] = replace(window, upper=upper)
    return parts


def places_in_groups(keys: np.ndarray) -> np.ndarray:
    """Return for each row of `keys` how many rows before it are the same."""
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(groups, kind="stable")
    places = np.empty(len(keys), dtype=np.int64)
    places[order] = np.arange(len(keys)) - np.searchsorted(groups[order], groups[order])
    return places
