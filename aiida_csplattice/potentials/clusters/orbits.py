"""Orbits: the sets of clusters of sites that the lattice's symmetry makes equivalent."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import combinations

import numpy as np
from scipy.linalg import helmert
from scipy.spatial.distance import cdist, pdist

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import SAME_DISTANCE, cartesian, shell_radii, sites_within, transform_sites

MAX_CLUSTERS = 50_000  # of one order, per primitive cell; real expansions have hundreds
MAX_NEIGHBOURS = 2_000  # sites within a cutoff
# In Å. A cutoff that is typed as a rounded distance still reaches that distance.
CUTOFF_SLACK = 1e-4
SAME_SHELL = 1.1  # ratio of distances
_FEWEST_NEIGHBOURS = 3
_RADII_PER_SHELL = 12  # at most, where low symmetry splits it


class TooManyClusters(InputError):
    """The cutoffs ask for more than can be fitted."""


@cache
def site_functions(species: int) -> np.ndarray:
    """Return (species, species - 1) values: functions of a label with zero mean, orthonormal under the mean."""
    return helmert(species).T * np.sqrt(species)


@dataclass(frozen=True, eq=False)
class Orbit:
    """Equivalent `clusters` (multiplicity, order, 4), one for each translation class, their sites in matching order.

    `shape` is the number of species on each site, `swaps` are the permutations of a cluster's sites by its own
    symmetry, and `edges` the distances in Å between them.
    """

    clusters: np.ndarray
    shape: tuple[int, ...]
    swaps: tuple[tuple[int, ...], ...]
    edges: np.ndarray

    @property
    def order(self) -> int:
        """The number of sites of a cluster."""
        return len(self.shape)

    @property
    def key(self) -> bytes:
        """What tells the orbit from others, and fixes the meaning of its parameters."""
        return self.clusters[0].tobytes()

    @cached_property
    def diameter(self) -> float:
        """The longest edge in Å."""
        return float(self.edges.max(initial=0.0))

    @cached_property
    def functions(self) -> np.ndarray:
        """For each parameter, the site function (size, order) on each site; its images under `swaps` go with it."""
        return _classes(self.shape, self.swaps)[0]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.functions)

    @cached_property
    def tables(self) -> np.ndarray:
        """For each parameter, the energy of one cluster by its labels: (size, *shape). They are orthonormal."""
        return self.expand([site_functions(species) for species in self.shape])

    @cached_property
    def products(self) -> np.ndarray:
        """For each parameter, the weight of each product of site functions: (size, species - 1, ...)."""
        classes = _classes(self.shape, self.swaps)[1]
        products = (classes == np.arange(self.size)[:, None]) / np.sqrt(np.bincount(classes))[:, None]
        return products.reshape(self.size, *[species - 1 for species in self.shape])

    def expand(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return `products` evaluated with each site's function `values` (any, species - 1)."""
        products = self.products
        for site_values in values:
            products = np.tensordot(products, site_values, axes=(1, 1))
        return products


@lru_cache(maxsize=256)
def _classes(shape: tuple[int, ...], swaps: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the least member of each class of function products, and the class of each product."""
    sizes = [species - 1 for species in shape]
    every = np.indices(sizes).reshape(len(sizes), -1)
    least = np.min([np.ravel_multi_index(tuple(every[list(swap)]), sizes) for swap in swaps], axis=0)
    members, classes = np.unique(least, return_inverse=True)
    return every.T[members], classes


def orbit_of(lattice: Lattice, sites: np.ndarray) -> Orbit:
    """Return the orbit of the cluster of `sites` (order, 4), which becomes its first."""
    images = transform_sites(lattice, sites)
    keys, ranks = _sorted_at_home(images)
    first = {key: operation for operation, key in reversed(list(enumerate(keys)))}
    back = np.argsort(ranks[0])
    swaps = {tuple(rank[back].tolist()) for key, rank in zip(keys, ranks, strict=True) if key == keys[0]}
    clusters = images[sorted(first.values())]
    clusters[..., 1:] -= clusters[:, :1, 1:].copy()
    shape = tuple(len(lattice.allowed[basis]) for basis in sites[:, 0])
    return Orbit(clusters, shape, tuple(sorted(swaps)), pdist(cartesian(lattice, sites)))


def point_orbits(lattice: Lattice) -> tuple[Orbit, ...]:
    """Return the orbits of single active sites."""
    return _orbits_among(lattice, (np.array([[basis, 0, 0, 0]]) for basis in lattice.active))


@lru_cache(maxsize=128)
def orbits_within(lattice: Lattice, order: int, cutoff: float) -> tuple[Orbit, ...]:
    """Return the orbits of `order` active sites with no edge longer than `cutoff` Å, the most compact first."""
    radius = min(cutoff, 1e6)
    height = 4 / 3 * radius if lattice.pbc[2] else np.linalg.norm(lattice.cell[2])
    if np.pi * radius**2 * height * len(lattice.active) / lattice.volume > MAX_NEIGHBOURS:
        raise TooManyClusters(f"A cutoff of {cutoff:g} Å reaches more than {MAX_NEIGHBOURS} sites, which is the limit.")
    clusters: list[np.ndarray] = []
    for basis in lattice.active:
        for cluster in _cliques(lattice, basis, order, cutoff + CUTOFF_SLACK):
            clusters.append(cluster)
            if len(clusters) > MAX_CLUSTERS:
                raise TooManyClusters(
                    f"A cutoff of {cutoff:g} Å gives more than {MAX_CLUSTERS} clusters of {order} sites, "
                    "which is the limit."
                )
    return _orbits_among(lattice, clusters)


def neighbourhood(lattice: Lattice, basis: int, shells: int = 1) -> np.ndarray:
    """Return site `basis` and the active sites of its first `shells` shells, nearest first.

    Distances within a tenth of a shell's first count as that shell, so that a real c/a does not split the twelve
    neighbours of hcp, while the two shells of bcc stay apart. Where the nearest sites only form a chain, as the
    octahedral holes of hcp do, the first shell takes in the next.
    """
    radii = shell_radii(lattice, _RADII_PER_SHELL * (shells + 1), basis)
    reach, found = 0.0, 0
    while found < shells:
        reach = SAME_SHELL * radii[radii > reach].min(initial=radii[-1])
        found += len(sites_within(lattice, basis, reach)) > _FEWEST_NEIGHBOURS
    return sites_within(lattice, basis, reach)


@lru_cache(maxsize=16)
def first_shell_orbits(lattice: Lattice) -> tuple[Orbit, ...]:
    """Return the orbits of the pairs and triplets that fit inside one site's first-shell neighbourhood."""
    around = [neighbourhood(lattice, basis) for basis in lattice.active]
    clusters = (np.array(cluster) for sites in around for order in (2, 3) for cluster in combinations(sites, order))
    return _orbits_among(lattice, clusters)


@lru_cache(maxsize=16)
def chain_orbits(lattice: Lattice) -> tuple[Orbit, ...]:
    """Return the orbits of the triplets made of a site and two of its first shell."""
    around = [neighbourhood(lattice, basis) for basis in lattice.active]
    return _orbits_among(
        lattice, (np.array([sites[0], *ends]) for sites in around for ends in combinations(sites[1:], 2))
    )


def _cliques(lattice: Lattice, basis: int, order: int, cutoff: float) -> Iterator[np.ndarray]:
    """Yield the clusters whose least site is `basis` in the home cell: one of each translation class."""
    sites = sites_within(lattice, basis, cutoff)
    sites = sites[[tuple(site) >= (basis, 0, 0, 0) for site in sites.tolist()]]
    positions = cartesian(lattice, sites)
    later = np.triu(cdist(positions, positions) <= cutoff + SAME_DISTANCE, k=1)

    def extend(members: list[int], open_sites: np.ndarray) -> Iterator[np.ndarray]:
        if len(members) == order:
            yield sites[members]
            return
        for site in np.flatnonzero(open_sites).tolist():
            yield from extend([*members, site], open_sites & later[site])

    return extend([0], later[0])


def _sorted_at_home(clusters: np.ndarray) -> tuple[list[bytes], np.ndarray]:
    """Return a key for the translation class of each of (count, order, 4) clusters, and the order of its sites."""
    ranks = np.lexsort(clusters.transpose(2, 0, 1)[::-1])
    ordered = np.take_along_axis(clusters, ranks[..., None], axis=1)
    ordered[..., 1:] -= ordered[:, :1, 1:].copy()
    return [cluster.tobytes() for cluster in ordered], ranks


def _orbits_among(lattice: Lattice, clusters: Iterable[np.ndarray]) -> tuple[Orbit, ...]:
    """A cluster with two sites that exclude each other is left out: smaller clusters already express its energy."""
    seen: set[bytes] = set()
    orbits, excluded = [], set(_sorted_at_home(lattice.exclusions)[0])
    for cluster in clusters:
        pairs = list(combinations(cluster, 2)) if excluded else []
        if pairs and not excluded.isdisjoint(_sorted_at_home(np.array(pairs))[0]):
            continue
        if _sorted_at_home(cluster[None])[0][0] not in seen:
            orbits.append(orbit_of(lattice, cluster))
            seen.update(_sorted_at_home(orbits[-1].clusters)[0])
    return tuple(sorted(orbits, key=lambda orbit: (orbit.order, np.sort(orbit.edges)[::-1].round(5).tolist())))
