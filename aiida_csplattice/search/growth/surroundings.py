"""The energy of filling one site, from the labels around it, with empty sites averaged over their species.

Labels run over the species, then *empty*, then *own*, which marks the site being filled and its periodic copies.
"""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.search.chains import Chains, Memory, chain_value
from aiida_csplattice.search.compiling import inlined
from aiida_csplattice.search.growth.neighbourhoods import Neighbourhoods
from aiida_csplattice.search.simd import NARROW, load_narrow, padded, spread_narrow, store
from aiida_csplattice.search.tables import MAX_ORDER, Clusters, Tables


class Surroundings(NamedTuple):
    """For basis site b: the first ``counts[b]`` of ``sites[b]`` are all that its energy depends on, its own
    neighbourhood first. Terms name sites by their *place* in that list.

    Rows ``cluster_bounds[b, n]`` to ``[b, n + 1]`` of `clusters` are the clusters with n other sites: the start of a
    table in `values`, and their places. A table gives the energy of each species for each labelling of those sites.
    Rows ``chain_bounds[b]`` to ``[b + 1]`` of `links` are a chain and the places of its sites. Likewise
    `hood_bounds` and `hoods`, whose rows are the kind of a neighbourhood that holds the site, and its places.
    """

    species: np.ndarray
    sites: np.ndarray
    counts: np.ndarray
    cluster_bounds: np.ndarray
    clusters: np.ndarray
    values: np.ndarray
    chain_bounds: np.ndarray
    links: np.ndarray
    chains: Chains
    hood_bounds: np.ndarray
    hoods: np.ndarray


def build_surroundings(tables: Tables, hoods: Neighbourhoods) -> Surroundings:
    """Arrange alchemical `tables` by the site that is being filled."""
    lattice, chains = tables.lattice, tables.chains
    places: list[dict[tuple[int, ...], int]] = [{} for _ in lattice.allowed]

    def seen_from(sites: list[list[int]], centre: int) -> list[int]:
        basis, i, j, k = sites[centre]
        known = places[basis]
        return [known.setdefault((b, x - i, y - j, z - k), len(known)) for b, x, y, z in sites]

    around = [hoods.sites[b, : hoods.sizes[hoods.kinds[b]]].tolist() for b in lattice.active]
    for sites in around:
        seen_from(sites, 0)
    hood_rows = [
        (site[0], hoods.kinds[sites[0][0]], *seen_from(sites, axis))
        for sites in around
        for axis, site in enumerate(sites)
    ]
    members = [sites[:size].tolist() for sites, size in zip(chains.sites, chains.sizes, strict=True)]
    link_rows = [
        (site[0], chain, *seen_from(sites, axis))
        for chain, sites in enumerate(members)
        for axis, site in enumerate(sites)
    ]
    cluster_rows, rows = [], _Rows(tables.clusters)
    for cluster, order in enumerate(tables.clusters.orders.tolist()):
        sites = tables.clusters.sites[cluster, :order].tolist()
        for axis, site in enumerate(sites):
            others = [place for other, place in enumerate(seen_from(sites, axis)) if other != axis]
            cluster_rows.append((site[0] * (MAX_ORDER + 1) + order - 1, rows.start(cluster, axis), *others))
    every = np.zeros((lattice.nsites, 4, max(map(len, places))), dtype=np.int32)
    for basis in lattice.active:
        every[basis, :, : len(places[basis])] = np.transpose(list(places[basis]))
    bounds, clusters = _grouped(cluster_rows, lattice.nsites * (MAX_ORDER + 1))
    return Surroundings(
        np.array([len(site) for site in lattice.allowed]),
        every,
        np.array([len(known) for known in places]),
        bounds[:-1].reshape(lattice.nsites, -1),
        clusters,
        np.concatenate(rows.tables),
        *_grouped(link_rows, lattice.nsites),
        chains,
        *_grouped(hood_rows, lattice.nsites),
    )


def _grouped(rows: list[tuple[int, ...]], groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort rows by their first entry. Return where each group begins, and the other entries padded with zeros."""
    width = max(map(len, rows), default=1)
    table = np.array([row + (0,) * (width - len(row)) for row in sorted(rows)], dtype=np.uint32).reshape(-1, width)
    return np.searchsorted(table[:, 0], np.arange(groups + 1)), table[:, 1:].copy()


class _Rows:
    """The tables of clusters as seen from one of their sites. Clusters of one orbit share theirs."""

    def __init__(self, clusters: Clusters) -> None:
        self.clusters, self.size = clusters, 0
        self.tables: list[np.ndarray] = []
        self.starts: dict[bytes, int] = {}

    def start(self, cluster: int, axis: int) -> int:
        radix, order, first = self.clusters.radix, self.clusters.orders[cluster], self.clusters.starts[cluster]
        table = np.moveaxis(self.clusters.values[first : first + radix**order].reshape((radix,) * order), axis, -1)
        if (key := table.tobytes()) not in self.starts:
            *others, own = np.indices((radix + 2,) * (order - 1) + (radix,))
            copies = 1 + sum(labels > radix for labels in others)
            # A table has zero mean along each axis, so its average over an empty site is zero.
            values = np.pad(table, (0, 1))[*(np.where(labels > radix, own, labels) for labels in others), own] / copies
            values = np.pad(values.reshape(-1, radix), [(0, 0), (0, padded(radix, NARROW) - radix)])
            self.starts[key], self.size = self.size, self.size + values.size
            self.tables.append(values.astype(np.float32).ravel())
        return self.starts[key]


@inlined
def set_cluster_energies(near: Surroundings, basis: int, around: np.ndarray, empty: int, out: np.ndarray) -> None:
    """Write the energy of each species that the point and the clusters give."""
    rows, bounds, values = near.clusters, near.cluster_bounds[basis], near.values
    first = np.uint64(len(out))
    second, third = first * np.uint64(empty + 2), first * np.uint64((empty + 2) ** 2)
    for chunk in range(0, near.species[basis], NARROW):
        # Two sums in turn, so that an addition need not wait for the one before.
        even, odd = load_narrow(values, rows[bounds[0], 0] + chunk), spread_narrow(0.0)
        for row in range(np.uint64(bounds[1]), np.uint64(bounds[2])):
            even, odd = odd, even + load_narrow(values, np.int64(rows[row, 0] + first * around[rows[row, 1]]) + chunk)
        for row in range(np.uint64(bounds[2]), np.uint64(bounds[3])):
            index = second * around[rows[row, 1]] + first * around[rows[row, 2]]
            even, odd = odd, even + load_narrow(values, np.int64(rows[row, 0] + index) + chunk)
        for row in range(np.uint64(bounds[3]), np.uint64(bounds[4])):
            index = third * around[rows[row, 1]] + second * around[rows[row, 2]] + first * around[rows[row, 3]]
            even, odd = odd, even + load_narrow(values, np.int64(rows[row, 0] + index) + chunk)
        store(out, chunk, even + odd)


@inlined
def add_chain_energies(near: Surroundings, memory: Memory, basis: int, around: np.ndarray, out: np.ndarray) -> None:
    """Add the chains' energy for each species. One that holds the site several times is met as often, and shared."""
    chains = near.chains
    for row in range(near.chain_bounds[basis], near.chain_bounds[basis + 1]):
        chain, places = near.links[row, 0], near.links[row, 1:]
        key, own, copies = chains.bases[chain], 0, 0
        for site in range(chains.sizes[chain]):
            held, stride = around[places[site]], chains.strides[chain, site]
            is_own = held > chains.empty
            key, own, copies = key + (0 if is_own else held) * stride, own + is_own * stride, copies + is_own
        share = 1.0 / copies
        for label in range(near.species[basis]):
            out[label] += share * chain_value(chains, memory, chain, key + label * own, around, places, label)
