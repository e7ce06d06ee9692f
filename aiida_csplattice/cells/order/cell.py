"""The sites of a supercell that are to be ordered, and the symmetry that acts on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from aiida_csplattice.cells.crystal import CellContent, DisorderedCrystal
from aiida_csplattice.cells.shuffling import with_room
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import transform_sites
from aiida_csplattice.lattice.supercell_choice import cell_count, choose_supercell
from aiida_csplattice.lattice.supercells import Hnf, hermite, site_indices, stabiliser, supercell_sites, wrap_sites
from aiida_csplattice.search.compiling import bare_kernel

#: The most sites to order. Their Coulomb matrix then takes 130 MB.
MAX_FREE_SITES = 4_000
#: The most sites of any kind.
MAX_SITES = 20_000
#: A cell fits an occupancy that it holds to the second decimal, as refinements give it, and a small one to this share.
_FITS, _FITS_RELATIVE = 0.0051, 0.05
#: A default cell has at most this many sites, which is about the most that DFT can relax.
_LARGEST_DEFAULT = 400


@dataclass(frozen=True, eq=False)
class Cell:
    """A `supercell` with its `content`. An ordering of it is a *row*: the label of each of the `free` sites.

    Free sites are listed group by group: group g has the places from ``bounds[g]`` to ``bounds[g + 1]``, and so many
    of each label as ``counts[g]`` says.
    """

    content: CellContent
    supercell: np.ndarray
    free: np.ndarray
    bounds: np.ndarray
    counts: list[np.ndarray]

    @classmethod
    def create(cls, crystal: DisorderedCrystal, supercell: np.ndarray | None = None) -> Self:
        """Return the cell of a crystal. By default it is the smallest that fits the occupancies, in a compact shape."""
        lattice = crystal.lattice
        if supercell is None:
            supercell = choose_supercell(lattice, _fewest_cells(crystal))
        ncells = cell_count(supercell)
        if ncells * lattice.nsites > MAX_SITES:
            raise InputError(f"The supercell has {ncells * lattice.nsites:,} sites; the limit is {MAX_SITES:,}.")
        return cls.of_content(with_room(crystal.in_cells(ncells), hermite(supercell)), supercell)

    @classmethod
    def of_content(cls, content: CellContent, supercell: np.ndarray) -> Self:
        """Return the cell whose occupancies are rounded already."""
        group_of_site = np.tile(content.given.groups, content.ncells)
        groups = zip(content.given.first_sites, content.filling, strict=True)
        disordered = [(first, counts) for first, counts in groups if content.given.mixing[first]]
        if not disordered:
            raise InputError("Every site has one species, so there is nothing to order.")
        members = [np.flatnonzero(group_of_site == first) for first, _ in disordered]
        bounds = np.cumsum([0, *map(len, members)])
        if bounds[-1] > MAX_FREE_SITES:
            raise InputError(f"The supercell has {bounds[-1]:,} sites to order; the limit is {MAX_FREE_SITES:,}.")
        return cls(content, supercell, np.concatenate(members), bounds, [counts for _, counts in disordered])

    @property
    def lattice(self) -> Lattice:
        """The crystal's lattice."""
        return self.content.lattice

    @cached_property
    def hnf(self) -> Hnf:
        """The Hermite form, which numbers the supercell's sites."""
        return hermite(self.supercell)

    @cached_property
    def bases(self) -> np.ndarray:
        """The basis site of each free site."""
        return self.free % self.lattice.nsites

    @cached_property
    def places(self) -> np.ndarray:
        """For each site of the supercell, its place in a row, or -1."""
        places = np.full(self.content.ncells * self.lattice.nsites, -1)
        places[self.free] = np.arange(len(self.free))
        return places

    def labels(self, rows: np.ndarray) -> np.ndarray:
        """Return the labels of all sites for each row."""
        labels = np.tile(self.content.given.shares.argmax(axis=1).astype(np.uint8), (len(rows), self.content.ncells))
        labels[:, self.free] = rows
        return labels

    def ordering(self, row: np.ndarray) -> Ordering:
        """Return the ordering that a row stands for."""
        return Ordering(self.hnf, self.labels(row[None]).tobytes())

    @cached_property
    def rotations(self) -> np.ndarray:
        """(operations, places): where each operation that keeps the supercell takes each free site. First is none."""
        kept = stabiliser(self.lattice, [self.hnf])[0]
        images = transform_sites(self.lattice, self._coordinates)[kept]
        return self.places[wrap_sites(self.hnf, self.lattice.nsites, images)].astype(np.uint16)

    @cached_property
    def translations(self) -> np.ndarray:
        """(cells, places): likewise for each translation by primitive vectors."""
        blocks = np.array_split(self._coordinates, -(-len(self.free) // 256))  # in parts, to spare memory
        images = [self.places[site_indices(self.hnf, self.lattice.nsites, block)].astype(np.uint16) for block in blocks]
        return np.hstack(images)

    @property
    def group_order(self) -> int:
        """The number of symmetry operations of the disordered supercell."""
        return len(self.rotations) * self.content.ncells

    @cached_property
    def permutations(self) -> np.ndarray:
        """(places, operations): every rotation followed by every translation. The identity is first."""
        table = self.translations.T[self.rotations.T]
        return np.ascontiguousarray(table.reshape(len(self.free), -1))

    def canonical(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least image of each row under the symmetry, and its multiplicity: the number of its images."""
        least, stabilisers = rows.copy(), np.zeros(len(rows), dtype=np.int64)
        _least_images(np.ascontiguousarray(rows), self.rotations, self.translations, least, stabilisers)
        return least, self.group_order // stabilisers

    @cached_property
    def _coordinates(self) -> np.ndarray:
        return supercell_sites(self.hnf, self.lattice.nsites)[self.free]


def _fewest_cells(crystal: DisorderedCrystal) -> int:
    """The fewest primitive cells that fit the occupancies or, if no cell of a modest size does, that fit them best."""
    occupancies = crystal.occupancies
    shares = np.array([occupancies.shares[slot] for slot in occupancies.slots])
    tolerances = np.minimum(_FITS, _FITS_RELATIVE * shares) + 1e-12
    misfits: dict[int, float] = {}
    for ncells in range(1, max(_LARGEST_DEFAULT // crystal.lattice.nsites, 2) + 1):
        try:
            actual = crystal.in_cells(ncells).occupancies.shares
        except InputError:  # no filling of this size is neutral
            continue
        errors = np.abs([actual[slot] for slot in occupancies.slots] - shares)
        misfits[ncells] = round(float((errors / tolerances).max()), 6)
        if misfits[ncells] <= 1:
            break
    if not misfits:
        raise InputError(
            f"No cell of up to {_LARGEST_DEFAULT} sites is neutral. Give a --supercell, or --charges none."
        )
    return min(misfits, key=lambda ncells: misfits[ncells])


@bare_kernel
def _least_images(
    rows: np.ndarray, rotations: np.ndarray, translations: np.ndarray, least: np.ndarray, stabilisers: np.ndarray
) -> None:
    """As many operations give the least image of a row as leave the row itself unchanged."""
    places = rows.shape[1]
    for n in range(len(rows)):
        for rotation in range(len(rotations)):
            for translation in range(len(translations)):
                place, label = 0, rows[n, 0]
                while place < places:
                    label = rows[n, translations[translation, rotations[rotation, place]]]
                    if label != least[n, place]:
                        break
                    place += 1
                if place == places:
                    stabilisers[n] += 1
                elif label < least[n, place]:
                    stabilisers[n] = 1
                    for rest in range(place, places):
                        least[n, rest] = rows[n, translations[translation, rotations[rotation, rest]]]
