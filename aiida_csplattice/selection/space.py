"""Orderings that need no potential to find: all the small ones, and random ones in a composition window."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations, product
from math import prod

import numpy as np

from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.composition import CompositionWindow
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import Hnf, distinct_supercells

_LABELLINGS = 15_000  # about 1,500 distinct orderings, such as a ternary's to 6 atoms
_LABELLINGS_PER_ORDERING = 20  # an upper estimate
_SHUFFLES = 16  # random orderings made from each composition that is found

_enumerated = lru_cache(maxsize=64)(enumerate_orderings)


def mixing_species(lattice: Lattice) -> int:
    """Return the number of species, a vacancy among them, on the sites that have a choice."""
    return len({name for site in lattice.active for name in lattice.allowed[site]})


def freedom(lattice: Lattice, orderings: Sequence[Ordering]) -> np.ndarray:
    """Return how many species each ordering has beyond one on each sublattice: 0 for an end member, 1 for a binary."""
    present = [len(set(zip(lattice.sublattices * o.ncells, o.labels, strict=True))) for o in orderings]
    return np.array(present, dtype=np.int64) - len(set(lattice.sublattices))


def small_orderings(lattice: Lattice, *, max_atoms: int, extra: int = 0) -> tuple[list[Ordering], bool]:
    """Return every ordering of the sizes that are quick to list, and whether those reach `max_atoms`.

    The list is lengthened by about `extra` orderings or more, in whole sizes.
    """
    found: list[Ordering] = []
    labellings = _LABELLINGS + _LABELLINGS_PER_ORDERING * extra
    for ncells in range(1, lattice.max_cells(max_atoms) + 1):
        labellings -= len(distinct_supercells(lattice, ncells)) * prod(map(len, lattice.allowed)) ** ncells
        if labellings < 0:
            return found, False
        found += _enumerated(lattice, ncells)
    return found, True


def random_orderings(
    lattice: Lattice, window: CompositionWindow, rng: np.random.Generator, *, max_atoms: int, tries: int
) -> list[Ordering]:
    """Return distinct random orderings in the window, from `tries` compositions with sizes from the largest down."""
    found = []
    for ncells in np.resize(np.arange(lattice.max_cells(max_atoms), 0, -1), tries).tolist():
        wanted = [
            rng.multinomial(sites * ncells, rng.dirichlet(np.ones(len(species))))
            for species, sites in Counter(lattice.allowed).items()
        ]
        filling = closest_filling(lattice, wanted, window, max_atoms)
        if filling is not None:
            supercells = distinct_supercells(lattice, ncells)
            picks = rng.integers(len(supercells), size=_SHUFFLES)
            found += [shuffled(lattice, supercells[pick], filling, rng) for pick in picks]
    return list(dict.fromkeys(canonical_many(lattice, found))) if found else []


def shuffled(lattice: Lattice, hnf: Hnf, filling: Sequence[np.ndarray], rng: np.random.Generator) -> Ordering:
    """Return a random ordering of a supercell, with `filling[s][label]` sites of each label on sublattice `s`."""
    sites = lattice.allowed * (hnf[0] * hnf[2] * hnf[5])
    labels = np.zeros(len(sites), dtype=np.uint8)
    for species, numbers in zip(dict.fromkeys(sites), filling, strict=True):
        labels[[site == species for site in sites]] = rng.permutation(np.repeat(np.arange(len(numbers)), numbers))
    return Ordering(hnf, labels.tobytes())


def closest_filling(
    lattice: Lattice, wanted: Sequence[np.ndarray], window: CompositionWindow, max_atoms: int
) -> list[np.ndarray] | None:
    """Return the numbers of each species on each sublattice that are admissible and closest to `wanted`, if any."""
    names = [name for species in dict.fromkeys(lattice.allowed) for name in species]
    to_counts = np.array([[name == element for name in names] for element in lattice.elements], dtype=float)
    target = np.concatenate(wanted)
    if window.admits(to_counts @ target, max_atoms):
        return list(wanted)

    from scipy.linalg import block_diag
    from scipy.optimize import Bounds, LinearConstraint, milp

    atoms = to_counts.sum(axis=0)
    sites = [numbers.sum() for numbers in wanted]
    limits = [
        (block_diag(*[np.ones(len(numbers)) for numbers in wanted]), sites, sites),
        (to_counts - np.outer(window.lower, atoms), 0, np.inf),
        (np.outer(window.upper, atoms) - to_counts, 0, np.inf),
        (atoms[None, :], 1, max_atoms),
    ]
    # Each number is a part up to its target, which is free, plus an excess, which costs.
    result = milp(
        np.repeat([0.0, 1.0], len(target)),
        constraints=[LinearConstraint(np.tile(matrix, 2), least, most) for matrix, least, most in limits],
        integrality=np.ones(2 * len(target)),
        bounds=Bounds(0, np.concatenate([target, np.full(len(target), np.inf)])),
    )
    if not result.success:
        return None
    numbers = np.rint(result.x).astype(np.int64).reshape(2, -1).sum(axis=0)
    return np.split(numbers, np.cumsum([len(part) for part in wanted])[:-1])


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
            parts[species] = CompositionWindow(window.lower, upper)
    return parts


def places_in_groups(keys: np.ndarray) -> np.ndarray:
    """Return for each row of `keys` how many rows before it are the same."""
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(groups, kind="stable")
    places = np.empty(len(keys), dtype=np.int64)
    places[order] = np.arange(len(keys)) - np.searchsorted(groups[order], groups[order])
    return places
