"""Tensor trains over a site's neighbourhood, made symmetric by averaging over the neighbourhood's images."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.spatial.distance import cdist

from aiida_csplattice.errors import InputError
from aiida_csplattice.jit import kernel
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import cartesian, transform_sites
from aiida_csplattice.potentials.clusters.kernels import gather_labels, pack
from aiida_csplattice.potentials.clusters.orbits import neighbourhood, point_orbits
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.terms import Train

MAX_TRAIN_SITES = 64


def neighbourhood_paths(lattice: Lattice, shells: int) -> list[np.ndarray]:
    """Return the neighbourhood of one site of each symmetry class, as a path from the centre through near sites.

    A train of low rank couples sites best that follow one another in it.
    """
    paths = []
    for orbit in point_orbits(lattice):
        sites = neighbourhood(lattice, int(orbit.clusters[0, 0, 0]), shells)
        if len(sites) > MAX_TRAIN_SITES:
            raise InputError(
                f"{shells} shells hold {len(sites)} sites of this lattice; the limit is {MAX_TRAIN_SITES}."
            )
        distances, path = cdist(cartesian(lattice, sites), cartesian(lattice, sites)).round(6), [0]
        while len(path) < len(sites):
            distances[:, path[-1]] = np.inf
            path.append(int(distances[path[-1]].argmin()))
        paths.append(sites[path])
    return paths


def symmetric_train(lattice: Lattice, sites: np.ndarray, cores: np.ndarray, scale: float = 1.0) -> Train:
    """Return the train that adds, for each site like ``sites[0]``, `scale` times its mean over the path's images."""
    images = transform_sites(lattice, sites)
    images[..., 1:] -= images[:, :1, 1:].copy()
    placements = images[np.sort(np.unique(images, axis=0, return_index=True)[1])]
    return Train(placements, cores, scale * len(set(placements[:, 0, 0])) / len(placements))


def projected(train: Train, space: ClusterSpace) -> np.ndarray:
    """Return the train's exact parameters for the clusters of `space`; what it has on other clusters is left out."""
    species = np.array([len(space.lattice.allowed[basis]) for basis in train.placements[0, :, 0]])
    cores = [core[:count] for core, count in zip(train.cores, species, strict=True)]

    @cache
    def table(places: tuple[int, ...]) -> np.ndarray:
        """The train's value by the labels at these places, averaged over all other labels."""
        left = np.eye(train.cores.shape[-1])[0]
        for place, core in enumerate(cores):
            left = np.einsum("...a,lab->...lb", left, core) if place in places else left @ core.mean(axis=0)
        return left[..., 0].transpose(np.argsort(np.argsort(places)))

    parameters = np.zeros(space.size)
    parameters[0] = len(train.placements) * table(())
    for orbit, columns in space.blocks():
        sites = orbit.clusters[0]
        for placement in train.placements:
            where = {site: place for place, site in enumerate(map(tuple, placement.tolist()))}
            for anchor in placement[placement[:, 0] == sites[0, 0]]:
                moved = list(map(tuple, (sites - sites[0] + anchor).tolist()))
                if all(site in where for site in moved):
                    values = table(tuple(where[site] for site in moved))
                    parameters[columns] += orbit.tables.reshape(orbit.size, -1) @ values.ravel() / values.size
    return train.weight * parameters


@dataclass(frozen=True, eq=False)
class TrainLabels:
    """The labels that a train's placements meet in some orderings, gathered once to evaluate many sets of cores."""

    lattice: Lattice
    placements: np.ndarray
    orderings: Sequence[Ordering]

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sites, members = np.unique(self.placements.reshape(-1, 4), axis=0, return_inverse=True)
        bounds = np.cumsum([0, *(ordering.ncells for ordering in self.orderings)])
        labels = np.empty((bounds[-1], len(sites)), dtype=np.uint8)
        gather_labels(pack(self.lattice, self.orderings), sites, labels)
        return labels, bounds, members.reshape(len(self.placements), -1).astype(np.uint32)

    def sums(self, cores: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
        """Return the train's sum over its placements per primitive cell; add its derivatives to any `slopes`."""
        sums = np.zeros(len(self.orderings))
        slopes = np.zeros((0, *cores.shape)) if slopes is None else slopes
        _contract(*self._arrays, np.ascontiguousarray(cores), (0,) * cores.shape[-1], sums, slopes)
        return sums


@kernel(fastmath=True)
def _contract(
    labels: np.ndarray,
    bounds: np.ndarray,
    members: np.ndarray,
    cores: np.ndarray,
    ranks: tuple[int, ...],
    sums: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """The rank comes as the length of a tuple, which the compiler knows, so that it unrolls the innermost loops."""
    rank, length = len(ranks), len(cores)
    left, right = np.zeros((length + 1, rank)), np.zeros((length + 1, rank))
    left[0, 0] = 1.0
    for index in range(len(sums)):
        share = right[length, 0] = 1.0 / (bounds[index + 1] - bounds[index])
        for cell in range(bounds[index], bounds[index + 1]):
            for placement in range(len(members)):
                for n in range(length):
                    label = labels[cell, members[placement, n]]
                    for b in range(rank):
                        total = 0.0
                        for a in range(rank):
                            total += left[n, a] * cores[n, label, a, b]
                        left[n + 1, b] = total
                sums[index] += share * left[length, 0]
                for n in range(length - 1 if len(slopes) else -1, -1, -1):
                    label = labels[cell, members[placement, n]]
                    for a in range(rank):
                        total = 0.0
                        for b in range(rank):
                            total += cores[n, label, a, b] * right[n + 1, b]
                            slopes[index, n, label, a, b] += left[n, a] * right[n + 1, b]
                        right[n, a] = total
