"""Fill a supercell at random, or as near to a wish as constraints and exclusions allow.

A filling lists, for each sublattice in the order of its first site, how many of its sites hold each species.
"""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from aiida_csplattice.lattice.composition.allowed import excluded_pairs
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import VACANCY, Lattice
from aiida_csplattice.lattice.supercells import Hnf

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

#: A matrix, with the least and the greatest of its product with the counts of the elements.
Limit = tuple["ArrayLike", "ArrayLike", "ArrayLike"]
_NODES = 2000  # of the solver's tree, after which its best answer serves; unlike a time limit, it is repeatable


def shuffled(
    lattice: Lattice,
    hnf: Hnf,
    filling: Sequence[np.ndarray],
    rng: Any,
    *,
    groups: Sequence[int] | None = None,
    like: np.ndarray | None = None,
) -> Ordering:
    """Return a random ordering of a supercell with this filling. It takes no heed of exclusions.

    `groups` take the place of the lattice's `sublattices`. Given the labels of an ordering to be `like`, as few sites
    as possible differ from those.
    """
    group_of_site = np.tile(groups or lattice.sublattices, hnf[0] * hnf[2] * hnf[5])
    labels = np.zeros(len(group_of_site), dtype=np.uint8) if like is None else like.ravel().astype(np.uint8)
    for group, counts in zip(np.unique(group_of_site), filling, strict=True):
        free, missing = np.flatnonzero(group_of_site == group), counts
        if like is not None:
            holders = [rng.permutation(free[labels[free] == label]) for label in range(len(counts))]
            free = np.concatenate([sites[count:] for sites, count in zip(holders, counts, strict=True)])
            missing = np.maximum(counts - [len(sites) for sites in holders], 0)
        labels[free] = rng.permutation(np.repeat(np.arange(len(counts)), missing))
    return Ordering(hnf, labels.tobytes())


def filling_matrices(lattice: Lattice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what turns a flattened filling into counts of elements, and into sites of each sublattice; and the
    number of those sites in one cell."""
    sizes = Counter(lattice.allowed)
    owners, names = zip(*[(index, name) for index, species in enumerate(sizes) for name in species], strict=True)
    to_counts = np.array(names) == np.array(lattice.elements)[:, None]
    to_sites = np.array(owners) == np.arange(len(sizes))[:, None]
    return to_counts.astype(float), to_sites.astype(float), np.array(list(sizes.values()))


def split_filling(lattice: Lattice, numbers: np.ndarray) -> list[np.ndarray]:
    """Return the filling that has been flattened to `numbers`."""
    return np.split(numbers, np.cumsum([len(species) for species in dict.fromkeys(lattice.allowed)])[:-1])


def solve_integers(costs: np.ndarray, limits: Sequence[Any], upper: "ArrayLike" = np.inf) -> np.ndarray | None:
    """Return the cheapest integers from 0 to `upper` within `limits`, each (matrix, least, most); None if none are."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    result = milp(
        costs,
        constraints=[LinearConstraint(*limit) for limit in limits],
        integrality=np.ones(len(costs)),
        bounds=Bounds(0, upper),
        options={"node_limit": _NODES},
    )
    return None if result.x is None else np.rint(result.x).astype(np.int64)


def best_labels(lattice: Lattice, hnf: Hnf, gains: np.ndarray, limits: Sequence[Limit] = ()) -> Ordering | None:
    """Return the ordering with the most `gains` (sites, labels) that respects the exclusions and `limits`, if any."""
    from scipy.sparse import csr_array

    ncells = hnf[0] * hnf[2] * hnf[5]
    choices = [(s, label, name) for s, site in enumerate(lattice.allowed * ncells) for label, name in enumerate(site)]
    sites, labels, names = map(np.array, zip(*choices, strict=True))
    to_sites = csr_array((np.ones(len(sites)), (sites, np.arange(len(sites)))))
    atoms = csr_array(to_sites * (names != VACANCY))
    to_counts, pairs = names == np.array(lattice.elements)[:, None], excluded_pairs(lattice, hnf)
    chosen = solve_integers(
        -gains[sites, labels],
        [
            (to_sites, 1, 1),
            (atoms[pairs[:, 0]] + atoms[pairs[:, 1]], 0, 1),
            *((np.asarray(matrix, dtype=float) @ to_counts, least, most) for matrix, least, most in limits),
        ],
        upper=1,
    )
    return None if chosen is None else Ordering(hnf, labels[chosen > 0].astype(np.uint8).tobytes())


def nearest_allowed(lattice: Lattice, ordering: Ordering, limits: Sequence[Limit], rng: Any) -> Ordering | None:
    """Return an ordering of the same supercell that respects the exclusions and `limits`, with few sites changed."""
    gains = rng.random((len(ordering.labels), lattice.element_index.shape[1])) / 4
    gains[np.arange(len(gains)), ordering.array] += 1
    return best_labels(lattice, ordering.hnf, gains, limits)
