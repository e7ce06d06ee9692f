"""The canonical form of an ordering, which is its identity."""

from collections.abc import Sequence

import numpy as np

from aiida_csplattice.lattice.kernels import canonicalise_all
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice


def canonical(lattice: Lattice, ordering: Ordering) -> Ordering:
    """Return the ordering in its primitive cell, with the least supercell and labels over the space group."""
    return canonical_many(lattice, [ordering])[0]


def canonical_many(lattice: Lattice, orderings: Sequence[Ordering]) -> list[Ordering]:
    """Return `canonical` of each ordering, in one compiled call."""
    hnfs = np.array([ordering.hnf for ordering in orderings], dtype=np.int64).reshape(-1, 6)
    sizes = np.array([len(ordering.labels) for ordering in orderings], dtype=np.int64)
    if not np.array_equal(sizes, hnfs[:, 0] * hnfs[:, 2] * hnfs[:, 5] * lattice.nsites):
        raise ValueError("An ordering does not have one label for each site of this lattice.")
    labels = np.frombuffer(b"".join(ordering.labels for ordering in orderings), dtype=np.uint8).copy()
    starts, symmetry = np.cumsum(sizes) - sizes, lattice.symmetry
    sizes = canonicalise_all(hnfs, labels, starts, symmetry.rotations, symmetry.site_map, symmetry.shifts)
    flat = labels.tobytes()
    return [
        Ordering(tuple(hnf), flat[start : start + size])
        for hnf, start, size in zip(hnfs.tolist(), starts.tolist(), sizes.tolist(), strict=True)
    ]
