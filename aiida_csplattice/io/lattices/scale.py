"""The size of a lattice that comes without one."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.geometry import find_mic, minkowski_reduce

from aiida_csplattice.io.structures.sites import Sites
from aiida_csplattice.lattice.mapping import template_of
from aiida_csplattice.lattice.named import atomic_volume
from aiida_csplattice.lattice.parent import VACANCY, Lattice
from aiida_csplattice.lattice.slabs import periodic_directions, upright, with_vacuum

#: With less than this volume (Å³) per atom, a file's lengths are in units of the lattice constant. Diamond has 5.7.
_SMALLEST_VOLUME = 3.0
#: Vacuum hides that, but then neighbours other than hydrogen are no further apart than this (Å).
_SHORTEST_BOND = 1.05
_SAMPLE = 16  # sites whose neighbours are measured


def is_in_angstrom(sites: Sites) -> bool:
    """Whether the lengths are in Å, and not in units of a lattice constant."""
    volume = abs(np.linalg.det(sites.cell)) / len(_full_sites(sites))
    return bool(volume >= _SMALLEST_VOLUME and _spacing(sites) > _SHORTEST_BOND)


def typical_cell(sites: Sites) -> np.ndarray:
    """Return the cell at which the elements have their tabulated volumes, or in a slab the distances of those."""
    species = ([name for name in sites.allowed[index] if name != VACANCY] for index in _full_sites(sites))
    volumes = [float(np.mean([atomic_volume(name) for name in site])) for site in species if site]
    given = abs(np.linalg.det(sites.cell))
    if given < 1e-9 or not volumes:
        return sites.cell
    packed = sites.cell * np.cbrt(np.sqrt(2) * np.mean(volumes)) / _spacing(sites)
    if sites.flat or periodic_directions(packed, sites.positions) == 2:
        return packed
    return sites.cell * np.cbrt(sum(volumes) / given)


def scaled_to(lattice: Lattice, structures: Sequence[Atoms]) -> Lattice:
    """Scale to the median size of a cell, or to the least where vacancies hide the number of cells."""
    template, dimensions = template_of(lattice), sum(lattice.pbc)
    certain: list[float] = []
    bounds: list[float] = []
    for atoms in map(with_vacuum, structures):
        counts = np.array([atoms.symbols.count(name) for name in lattice.elements])
        fewest, most = template.cell_counts(counts)
        cell = atoms.cell[:]
        if counts.sum() == len(atoms) and fewest <= most and abs(np.linalg.det(cell)) >= _SMALLEST_VOLUME * len(atoms):
            cell = cell if dimensions == 3 else upright(cell, atoms.get_scaled_positions())[0][:2, :2]
            (certain if fewest == most else bounds).append(abs(np.linalg.det(cell)) / fewest)
    if not certain and not bounds:
        return lattice
    own = abs(np.linalg.det(lattice.cell[:dimensions, :dimensions]))
    return lattice.scaled(float((np.median(certain) if certain else min(bounds)) / own) ** (1 / dimensions))


def _full_sites(sites: Sites) -> list[int]:
    """The sites that set the size: those that are never empty, if there are any."""
    return [index for index, site in enumerate(sites.allowed) if VACANCY not in site] or list(range(len(sites.allowed)))


def _spacing(sites: Sites) -> float:
    """The nearest-neighbour distance of the site that has most room. Hydrogen, and split sites, do not count."""
    full = [index for index in _full_sites(sites) if "H" not in sites.allowed[index]]
    points = sites.positions[full] @ sites.cell
    shortest = np.linalg.norm(minkowski_reduce(sites.cell)[0], axis=1).min()
    if any(VACANCY in sites.allowed[index] for index in full):
        return float(shortest)
    distances = (find_mic(points - point, sites.cell)[1] for point in points[:_SAMPLE])
    return float(max((row[row > 1e-6].min(initial=shortest) for row in distances), default=shortest))
