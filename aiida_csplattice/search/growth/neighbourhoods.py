"""The neighbourhoods that growth compares and biases. They depend on the lattice alone."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import cartesian, transform_sites
from aiida_csplattice.potentials.clusters.orbits import neighbourhood
from aiida_csplattice.search.compiling import bare_kernel

CLASS_TABLE = 1 << 21  # entries: bcc with four species, or fcc with two
_MOST_SITES = 40  # a neighbourhood that is still flat, as in a layered crystal, is not widened past this
_MOST_SHELLS = 6


class Neighbourhoods(NamedTuple):
    """Active basis site b is the centre of the first ``sizes[kinds[b]]`` of ``sites[b]``, itself first.

    Equivalent sites are of one kind, and list their neighbours in matching order. For each kind, `species` counts the
    labels of each position, and the first `orders` of `images` are the permutations by the centre's symmetry.

    Where it fits in memory, ``classes[kind, code]`` numbers the symmetry classes of partly filled neighbourhoods. A
    code has one digit for each position, the first lowest, and the highest digit means empty. The `shares` of a class
    are one over its number of members and over the number of ways to fill one.
    """

    kinds: np.ndarray
    sites: np.ndarray
    sizes: np.ndarray
    species: np.ndarray
    images: np.ndarray
    orders: np.ndarray
    classes: np.ndarray
    shares: np.ndarray


@lru_cache(maxsize=4)
def build_neighbourhoods(lattice: Lattice, shells: int) -> Neighbourhoods:
    """Return the neighbourhoods of `shells` shells, or of as many more as it takes to reach in all directions."""
    site_map = lattice.symmetry.site_map
    centres = np.unique(site_map.min(axis=0)[list(lattice.active)])
    around = [_solid_neighbourhood(lattice, centre, shells) for centre in centres]
    sizes, radix = np.array([len(sites) for sites in around]), lattice.element_index.shape[1] + 1
    kinds, sites = np.full(lattice.nsites, -1), np.zeros((lattice.nsites, sizes.max(), 4), dtype=np.int64)
    species, orders = np.ones((len(centres), sizes.max()), dtype=np.int64), np.zeros(len(centres), dtype=np.int64)
    images = np.zeros((len(centres), len(site_map), sizes.max()), dtype=np.int64)
    for kind, (centre, own) in enumerate(zip(centres, around, strict=True)):
        moved = transform_sites(lattice, own)
        moved[..., 1:] -= moved[:, :1, 1:].copy()
        for basis, operation in zip(*np.unique(site_map[:, centre], return_index=True), strict=True):
            kinds[basis], sites[basis, : len(own)] = kind, moved[operation]
        same = (moved[site_map[:, centre] == centre][:, :, None] == own).all(axis=3)
        permutations = np.unique(same.argmax(axis=2), axis=0)
        orders[kind], images[kind, : len(permutations), : len(own)] = len(permutations), permutations
        species[kind, : len(own)] = [len(lattice.allowed[basis]) for basis in own[:, 0]]
    codes = radix ** int(sizes.max())
    classes = np.full((len(centres), codes if len(centres) * codes <= CLASS_TABLE else 0), -1, dtype=np.int32)
    hoods = Neighbourhoods(kinds, sites, sizes, species, images, orders, classes, np.empty(classes.size))
    count = _number_classes(hoods, radix, np.empty(sizes.max(), dtype=np.int64)) if classes.size else 0
    return hoods._replace(shares=hoods.shares[:count].copy())


def _solid_neighbourhood(lattice: Lattice, centre: int, shells: int) -> np.ndarray:
    sites, dimensions = neighbourhood(lattice, centre, shells), sum(lattice.pbc)
    for more in range(shells + 1, _MOST_SHELLS + 1):
        positions = cartesian(lattice, sites)
        if np.linalg.matrix_rank((positions - positions[0])[:, :dimensions], tol=1e-3) == dimensions:
            break
        wider = neighbourhood(lattice, centre, more)
        if len(wider) > _MOST_SITES:
            break
        sites = wider
    return sites


@bare_kernel
def _number_classes(hoods: Neighbourhoods, radix: int, digits: np.ndarray) -> int:
    count = 0
    for kind in range(len(hoods.sizes)):
        size, classes = hoods.sizes[kind], hoods.classes[kind]
        for code in range(radix**size):
            if classes[code] >= 0:
                continue
            rest, fillings, members = code, 1, 0
            for position in range(size):
                digits[position], rest = rest % radix, rest // radix
                fillings *= hoods.species[kind, position] if digits[position] == radix - 1 else 1
            for image in range(hoods.orders[kind]):
                moved = 0
                for position in range(size - 1, -1, -1):
                    moved = moved * radix + digits[hoods.images[kind, image, position]]
                members += classes[moved] < 0
                classes[moved] = count
            hoods.shares[count] = 1.0 / (members * fillings)
            count += 1
    return count
