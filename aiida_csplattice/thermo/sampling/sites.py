"""The sites on which species mix, and the numbering that the kernels use for them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_csplattice.lattice.parent import VACANCY, Lattice
from aiida_csplattice.lattice.sites import sites_within

#: The search for a site's nearest ones begins at this radius in Å, and widens by this ratio until it has enough.
_FIRST_RADIUS, _WIDER = 1.0, 1.5


@dataclass(frozen=True, eq=False)
class MixingSites:
    """The basis sites on which two or more species are `present` (basis, label).

    Within `sampling`, a *basis* index counts only these sites, and a *label* counts only the species present on one.
    A *kind* is a set of sites that symmetry relates. A *sublattice* is a set of sites that hold the same species.
    The atoms on the sites that the species `frozen` can occupy are never moved.
    """

    lattice: Lattice
    present: np.ndarray
    frozen: tuple[str, ...] = ()

    @cached_property
    def kept(self) -> list[np.ndarray]:
        """For each of the lattice's basis sites, its own labels of the species that are present."""
        return [np.flatnonzero(row) for row in self.present]

    @cached_property
    def in_lattice(self) -> list[int]:
        """The lattice's index of each mixing site."""
        return [basis for basis, labels in enumerate(self.kept) if len(labels) > 1]

    @property
    def count(self) -> int:
        """The number of mixing sites in a primitive cell."""
        return len(self.in_lattice)

    @cached_property
    def names(self) -> list[tuple[str, ...]]:
        """The species of each mixing site, by label."""
        return [tuple(self.lattice.allowed[basis][label] for label in self.kept[basis]) for basis in self.in_lattice]

    @cached_property
    def species(self) -> list[str]:
        """Every species that mixes, in alphabetical order with the vacancy last."""
        return sorted({name for site in self.names for name in site}, key=lambda name: (name == VACANCY, name))

    @cached_property
    def choices(self) -> np.ndarray:
        """The number of labels of each mixing site."""
        return np.array([len(site) for site in self.names])

    @cached_property
    def most_labels(self) -> int:
        """The width of the tables that have a column for each label."""
        return int(self.choices.max())

    @cached_property
    def species_of(self) -> np.ndarray:
        """(basis, label): the index in `species`, or -1 for a label that the site lacks."""
        table = np.full((self.count, self.most_labels), -1)
        for basis, site in enumerate(self.names):
            table[basis, : len(site)] = [self.species.index(name) for name in site]
        return table

    @cached_property
    def sublattice(self) -> np.ndarray:
        """For each mixing site, the first that holds the same species."""
        return np.array([self.names.index(site) for site in self.names])

    @cached_property
    def kind(self) -> np.ndarray:
        """The kind of each mixing site, counted from 0."""
        first_equivalent = self.lattice.symmetry.site_map.min(axis=0)[self.in_lattice]
        return np.unique(first_equivalent, return_inverse=True)[1]

    @cached_property
    def first_of_kind(self) -> np.ndarray:
        """The first mixing site of each kind."""
        return np.unique(self.kind, return_index=True)[1]

    @cached_property
    def kind_shares(self) -> np.ndarray:
        """The share of the mixing sites that is of each kind."""
        return np.bincount(self.kind) / self.count

    @cached_property
    def is_free(self) -> np.ndarray:
        """Whether the atoms on each mixing site move."""
        return np.array([set(site).isdisjoint(self.frozen) for site in self.names])

    @cached_property
    def slot_species(self) -> np.ndarray:
        """(slots, species): 1 where a slot holds the species. A *slot* is one label on one kind of site."""
        held = self.species_of[self.first_of_kind].ravel()
        return (held[:, None] == np.arange(len(self.species))).astype(float)

    @cached_property
    def room(self) -> np.ndarray:
        """The share of the mixing sites that each species can occupy."""
        return np.array([np.mean([name in site for site in self.names]) for name in self.species])

    def nearest(self, basis: int, sublattice: int, count: int) -> np.ndarray:
        """Return (count, 4): the sites of a sublattice that are nearest to a mixing site, other than itself."""
        own_index = np.full(self.lattice.nsites, -1)
        own_index[self.in_lattice] = np.arange(self.count)
        members = np.flatnonzero(self.sublattice == sublattice)
        radius, found = _FIRST_RADIUS, np.zeros((0, 4), dtype=np.int64)
        while len(found) < count:
            radius *= _WIDER
            found = sites_within(self.lattice, self.in_lattice[basis], radius)[1:]
            found[:, 0] = own_index[found[:, 0]]
            found = found[np.isin(found[:, 0], members)]
        return found[:count]

    def element_amounts(self, fractions: np.ndarray) -> np.ndarray:
        """Return the atoms of each of the lattice's elements per mixing site, given each species' share of those."""
        amounts = np.zeros(len(self.lattice.elements) + 1)  # the last is for vacancies, whose index is -1
        for basis, labels in enumerate(self.kept):
            if len(labels) == 1:
                amounts[self.lattice.element_index[basis, labels[0]]] += 1 / self.count
        for name, fraction in zip(self.species, fractions, strict=True):
            if name != VACANCY:
                amounts[self.lattice.elements.index(name)] += fraction
        return amounts[:-1]

    def own_labels(self, lattice_labels: np.ndarray) -> np.ndarray:
        """Turn the lattice's labels (cells, the lattice's basis) into the kernels' labels, cell after cell."""
        columns = [self.kept[basis].searchsorted(lattice_labels[:, basis]) for basis in self.in_lattice]
        return np.transpose(columns).ravel().astype(np.uint8)

    def lattice_labels(self, own_labels: np.ndarray) -> np.ndarray:
        """Undo `own_labels`."""
        by_cell = own_labels.reshape(-1, self.count)
        whole = np.tile([labels[0] for labels in self.kept], (len(by_cell), 1)).astype(np.uint8)
        for own, basis in enumerate(self.in_lattice):
            whole[:, basis] = self.kept[basis][by_cell[:, own]]
        return whole
