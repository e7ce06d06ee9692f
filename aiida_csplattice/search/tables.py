"""A potential's terms as the flat arrays that kernels read.

Kernels work with *reduced* energies, from which a linear function of composition has been taken out. That leaves the
hull's shape as it is, and makes the numbers small enough for single precision.
"""

import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.terms import Cluster, Terms
from aiida_csplattice.search.chain_tables import build_chains
from aiida_csplattice.search.chains import Chains, Memory, new_memory

MAX_ORDER = 4  # larger clusters are looked up like tensor trains


class Clusters(NamedTuple):
    """Cluster c has the first ``orders[c]`` of ``sites[c]``, and its table begins at ``values[starts[c]]``.

    Tables are in C order with `radix` entries along each axis. Point energies are clusters of one site.
    """

    sites: np.ndarray
    orders: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    radix: int


@dataclass(frozen=True, eq=False)
class Tables:
    """The reduced energy is the sum of `clusters` and `chains` over a supercell's primitive cells."""

    lattice: Lattice
    clusters: Clusters
    chains: Chains
    element_energies: np.ndarray
    cell_energy: float
    _local: threading.local = field(default_factory=threading.local)

    @property
    def memory(self) -> Memory:
        """The calling thread's memory of the chains' values. It changes how fast they come, not what they are."""
        if not hasattr(self._local, "memory"):
            self._local.memory = new_memory(self.chains)
        return self._local.memory

    def baseline(self, counts: np.ndarray, ncells: int | np.ndarray) -> np.ndarray:
        """Return the full energy less the reduced one, for cells with these atom `counts`."""
        return counts @ self.element_energies + ncells * self.cell_energy


def build_tables(lattice: Lattice, terms: Terms, *, alchemical: bool = False) -> Tables:
    """Flatten `terms`. If `alchemical`, the chains take one more label, which stands for the average over species."""
    radix = lattice.element_index.shape[1]
    large = [cluster for cluster in terms.clusters if len(cluster.sites) > MAX_ORDER]
    chains, constant, points = build_chains(lattice, large, terms.trains, alchemical=alchemical)
    element_energies, site_energies, points = _split_points(lattice, points + terms.points)
    small = [Cluster(np.array([[b, 0, 0, 0]]), points[b, : len(lattice.allowed[b])]) for b in lattice.active]
    small += [cluster for cluster in terms.clusters if len(cluster.sites) <= MAX_ORDER]
    cell_energy = float(terms.constant + constant + site_energies.sum())
    return Tables(lattice, _flatten(small, radix), chains, element_energies, cell_energy)


def _split_points(lattice: Lattice, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write point energies as an energy per element, one per basis site, and the least possible remainder."""
    basis, labels = np.array([(b, label) for b, site in enumerate(lattice.allowed) for label in range(len(site))]).T
    elements = lattice.element_index[basis, labels, None] == np.arange(len(lattice.elements))
    design = np.hstack([elements, basis[:, None] == np.arange(lattice.nsites)]).astype(float)
    solution = np.linalg.lstsq(design, points[basis, labels], rcond=None)[0]
    remainder = np.zeros_like(points)
    remainder[basis, labels] = points[basis, labels] - design @ solution
    return solution[: len(lattice.elements)], solution[len(lattice.elements) :], remainder


def _flatten(clusters: list[Cluster], radix: int) -> Clusters:
    orders = np.array([len(cluster.sites) for cluster in clusters], dtype=np.int64)
    sizes = radix**orders
    starts = np.cumsum(sizes) - sizes
    sites, values = np.zeros((len(clusters), MAX_ORDER, 4), dtype=np.int64), np.zeros(sizes.sum())
    for index, (cluster, start, size) in enumerate(zip(clusters, starts.tolist(), sizes.tolist(), strict=True)):
        sites[index, : cluster.table.ndim] = cluster.sites
        table = values[start : start + size].reshape((radix,) * cluster.table.ndim)
        table[tuple(map(slice, cluster.table.shape))] = cluster.table
    return Clusters(sites, orders, starts, values, radix)
