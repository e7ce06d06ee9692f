"""A cluster expansion that ATAT has fitted: ``eci.out``, with ``clusters.out`` and ``lat.in`` beside it.

The energy of one cell of ``lat.in`` is the sum of multiplicity times ECI times correlation over the clusters, as
``corrdump -eci`` gives it. A correlation is the mean of a product of site functions. On a site of m species, numbered
s in the order of ``lat.in``, function 2t - 2 is -cos(2 pi s t / m), and function 2t - 1 is -sin(2 pi s t / m).
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.lattices.load import lattice_of_sites
from aiida_csplattice.io.limits import MAX_LATTICE_BYTES
from aiida_csplattice.io.structures.atat import cell_in_axes, parse_atat
from aiida_csplattice.io.structures.names import plain_name
from aiida_csplattice.io.structures.sites import Sites
from aiida_csplattice.io.text import parse_number, read_text
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercell_choice import cell_count
from aiida_csplattice.potentials.clusters.orbits import Orbit, orbit_of, point_orbits
from aiida_csplattice.potentials.clusters.space import MAX_PARAMETERS, ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.potentials.settings import MAX_CLUSTER_SITES

_ECI, _CLUSTERS, _LATTICE = "eci.out", "clusters.out", "lat.in"
#: In Å. A point of a cluster this near to a site is that site. Files have five or six decimals.
_SAME_SITE = 0.03
#: The largest coordinate of a point of a cluster. Real ones are a few cells from the origin.
_FARTHEST = 1000


@dataclass(frozen=True, eq=False)
class _Cluster:
    """An entry of ``clusters.out``. Each of its `points` has the number of one of the site `functions`."""

    multiplicity: float
    points: np.ndarray
    functions: tuple[int, ...]


def eci_file(path: Path) -> Path | None:
    """Return the file of ECIs that a path stands for: such a file, ``clusters.out``, or the folder that has them."""
    if path.is_dir():
        return path / _ECI if (path / _ECI).is_file() else None
    name = plain_name(path)
    if name == _CLUSTERS:
        return path.with_name(_ECI)
    return path if re.fullmatch(r"(.*[^a-z])?eci([^a-z].*)?\.out|.*\.eci", name) else None


def read_atat_model(path: Path) -> ClusterExpansion:
    """Return the potential of a file of ECIs. It has no uncertainty."""
    ecis = _numbers(path)
    lattice_path, clusters_path = path.with_name(_LATTICE), path.with_name(_CLUSTERS)
    if missing := [other.name for other in (lattice_path, clusters_path) if not other.is_file()]:
        raise InputError(f"{path} holds ATAT's ECIs, and needs {' and '.join(missing)} beside it.")
    text = read_text(lattice_path, limit=MAX_LATTICE_BYTES)
    try:
        frame = _Frame(parse_atat(text), cell_in_axes(text))
    except InputError as error:
        raise InputError(f"{lattice_path}: {str(error).rstrip('.')}.") from None
    try:
        clusters = list(_clusters(read_text(clusters_path, limit=MAX_LATTICE_BYTES)))
        if len(clusters) != len(ecis):
            raise InputError(f"it lists {len(clusters)} clusters, and {path.name} has {len(ecis)} ECIs")
        return _expansion(frame, clusters, ecis)
    except InputError as error:
        raise InputError(f"{clusters_path}: {str(error).rstrip('.')}.") from None


def _numbers(path: Path) -> list[float]:
    words = read_text(path, limit=MAX_LATTICE_BYTES).split()
    try:
        numbers = [parse_number(word) for word in words]
    except InputError as error:
        raise InputError(f"{path} should hold one ECI on each line: {error}") from None
    if not 0 < len(numbers) <= MAX_PARAMETERS:
        raise InputError(f"{path} has {len(numbers)} ECIs, and a model has 1 to {MAX_PARAMETERS}.")
    return numbers


def _clusters(text: str) -> Iterator[_Cluster]:
    """An entry is three lines, of multiplicity, diameter and number of points, and then a line for each point.

    That has three coordinates, the number of species less two, and the function. Files of ``maps`` may lack those two.
    """
    lines = [[parse_number(word) for word in line.split()] for line in text.split("\n") if line.strip()]
    start = 0
    while start < len(lines):
        heading = lines[start : start + 3]
        if [len(line) for line in heading] != [1, 1, 1] or heading[2][0] not in range(MAX_CLUSTER_SITES + 1):
            raise InputError(
                f"an entry needs a multiplicity, a diameter and a number of points, of at most {MAX_CLUSTER_SITES}"
            )
        count = int(heading[2][0])
        points = lines[start + 3 : start + 3 + count]
        if len(points) < count or any(len(line) not in (3, 5) for line in points):
            raise InputError("a point of a cluster needs three coordinates, a type of site and a function")
        functions = tuple(int(line[4]) if len(line) == 5 else 0 for line in points)
        yield _Cluster(heading[0][0], np.reshape([line[:3] for line in points], (-1, 3)), functions)
        start += 3 + count


class _Frame:
    """The `lattice` of a ``lat.in``, and where ATAT's coordinates lie on it."""

    def __init__(self, sites: Sites, vectors: np.ndarray) -> None:
        # ATAT's lattice repeats in all directions, keeps the symmetry that it has, and lets any sites be filled.
        keys = {"geometry": "bulk", "idealise": False, "min_distance": 0}
        lattice = lattice_of_sites(sites, _LATTICE, keys)
        self.lattice = replace(lattice, given_cell=())
        if not self.lattice.active:
            raise InputError("no site has a choice of species")
        given_cell = np.array(lattice.given_cell)
        self.cells = cell_count(given_cell)  #: primitive cells in one of ``lat.in``
        self._to_primitive = np.linalg.inv(vectors) @ given_cell
        listed = sites.positions @ given_cell
        # Finding the primitive cell may have moved the origin.
        for shift in self.lattice.positions - listed[0]:
            self._shift, found = shift, self._nearest(listed + shift)
            own = [] if found is None else [self.lattice.allowed[basis] for basis in found[:, 0]]
            if list(map(set, own)) == list(map(set, sites.allowed)):
                break
        else:
            raise InputError("its sites are only nearly symmetric. Give them with more digits")
        assert found is not None
        #: For each basis site, its species in ATAT's order.
        self.species: dict[int, tuple[str, ...]] = {}
        for basis, species in zip(found[:, 0].tolist(), sites.allowed, strict=True):
            for equivalent in self.lattice.symmetry.site_map[:, basis].tolist():
                if self.species.setdefault(equivalent, species) != species:
                    raise InputError("equivalent sites list their species in different orders, which is not supported")

    def sites(self, points: np.ndarray) -> np.ndarray:
        """Return the sites (count, 4) at points in ATAT's coordinates."""
        found = None if np.abs(points).max() > _FARTHEST else self._nearest(points @ self._to_primitive + self._shift)
        if (
            found is None
            or not set(found[:, 0]) <= set(self.lattice.active)
            or len(np.unique(found, axis=0)) < len(found)
        ):
            raise InputError(f"its points are not distinct mixing sites of {_LATTICE}")
        return found

    def site_function(self, basis: int, number: int) -> np.ndarray:
        """Return one of ATAT's functions, for each of the site's labels."""
        species = self.species[basis]
        if not 0 <= number < len(species) - 1:
            raise InputError(f"it uses function {number} on a site of {len(species)} species")
        spins = np.array([species.index(name) for name in self.lattice.allowed[basis]])
        wave = np.sin if number % 2 else np.cos
        return -wave(2 * np.pi * spins * (number // 2 + 1) / len(species))

    def _nearest(self, fractional: np.ndarray) -> np.ndarray | None:
        offsets = fractional[:, None] - self.lattice.positions
        distances = np.linalg.norm((offsets - np.rint(offsets)) @ self.lattice.cell, axis=-1)
        if distances.min(axis=1).max() > _SAME_SITE:
            return None
        bases = distances.argmin(axis=1)
        return np.column_stack([bases, np.rint(offsets[np.arange(len(bases)), bases])]).astype(np.int64)


class _Orbits:
    """The orbits met so far, each with its parameters. ATAT lists one several times, with other site functions."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.parameters = lattice, dict[Orbit, np.ndarray]()
        self._members: dict[bytes, tuple[Orbit, np.ndarray]] = {}
        for orbit in point_orbits(lattice):
            self._enter(orbit)

    def find(self, sites: np.ndarray) -> tuple[Orbit, np.ndarray]:
        """Return a cluster's orbit, and the indices that put its sites in the orbit's order."""
        key, ranks = _key(sites)
        if key not in self._members:
            self._enter(orbit_of(self.lattice, sites))
        orbit, own_ranks = self._members[key]
        return orbit, ranks[np.argsort(own_ranks)]

    def _enter(self, orbit: Orbit) -> None:
        ClusterSpace(self.lattice, (orbit,))  # refuses a cluster with too many fillings
        self.parameters[orbit] = np.zeros(orbit.size)
        for cluster in orbit.clusters:
            key, ranks = _key(cluster)
            self._members[key] = orbit, ranks


def _key(sites: np.ndarray) -> tuple[bytes, np.ndarray]:
    """What a cluster shares with its translations, and the order in which that lists its sites."""
    ranks = np.lexsort(sites.T[::-1])
    ordered = sites[ranks]
    return (ordered - [0, *ordered[0, 1:]]).tobytes(), ranks


def _expansion(frame: _Frame, clusters: list[_Cluster], ecis: list[float]) -> ClusterExpansion:
    orbits, constant = _Orbits(frame.lattice), 0.0
    for number, (cluster, eci) in enumerate(zip(clusters, ecis, strict=True), start=1):
        try:
            if not cluster.functions:
                constant += eci / frame.cells
            elif eci:
                _add_cluster(frame, orbits, cluster, eci)
        except InputError as error:
            raise InputError(f"cluster {number}: {error}") from None
    ordered = sorted(orbits.parameters, key=lambda orbit: (orbit.order, round(orbit.diameter, 5)))
    parameters = np.concatenate([[constant], *(orbits.parameters[orbit] for orbit in ordered)])
    return ClusterExpansion(ClusterSpace(frame.lattice, tuple(ordered)), parameters)


def _add_cluster(frame: _Frame, orbits: _Orbits, cluster: _Cluster, eci: float) -> None:
    """Add an entry's energy to its orbit. ATAT counts each distinct way to put the functions on a cluster's sites."""
    orbit, order = orbits.find(frame.sites(cluster.points))
    functions, bases = np.array(cluster.functions)[order], orbit.clusters[0, :, 0].tolist()
    placements = {tuple(functions[list(swap)].tolist()) for swap in orbit.swaps}
    table = sum(reduce(np.multiply.outer, map(frame.site_function, bases, numbers)) for numbers in placements)
    multiplicity = frame.cells * len(orbit.clusters) * len(placements)
    if multiplicity != cluster.multiplicity:
        raise InputError(
            f"it has the multiplicity {cluster.multiplicity:g}, and the symmetry of {_LATTICE} gives {multiplicity}. "
            f"The clusters are those of another lattice, or the cell of {_LATTICE} hides some of its symmetry"
        )
    # The orbit's own tables are orthonormal, and span every such table.
    orbits.parameters[orbit] += eci * (orbit.tables * table).reshape(orbit.size, -1).mean(axis=1)
