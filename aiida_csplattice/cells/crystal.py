"""A disordered crystal, and what becomes of its occupancies in a cell of whole atoms."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.formulas import formula
from aiida_csplattice.lattice.composition.ions import Ions
from aiida_csplattice.lattice.composition.occupancies import Filling, Occupancies
from aiida_csplattice.lattice.parent import Lattice

#: An occupancy that changes by less than this was a rounded fraction, such as 0.333, and its change is not reported.
_SAME_SHARE = 1e-3


@dataclass(frozen=True)
class SiteContent:
    """What a cell holds of one `species` on one kind of `site`, which counts from 1 and has `sites` places."""

    site: int
    species: str
    count: int
    sites: int
    given: float  #: the occupancy that was asked for
    occupancy: float  #: that of the cell


@dataclass(frozen=True, eq=False)
class DisorderedCrystal:
    """Occupancies, the charges of the `ions` if there are any, and `notes` for the user on how they were read.

    With `soft_exclusions`, the sites that exclude each other were only inferred from radii, and measured occupancies
    overrule that.
    """

    occupancies: Occupancies
    ions: Ions | None = None
    notes: tuple[str, ...] = ()
    soft_exclusions: bool = False

    @classmethod
    def of_composition(cls, lattice: Lattice, composition: str) -> Self:
        """Return the random alloy of a composition on a lattice."""
        return cls(Occupancies.from_composition(lattice, composition), Ions.of_lattice(lattice), lattice.notes)

    @property
    def lattice(self) -> Lattice:
        """The crystal's sites and the species that each may hold."""
        return self.occupancies.lattice

    def in_cells(self, ncells: int) -> "CellContent":
        """Round the occupancies to the whole atoms of so many primitive cells."""
        given, notes = self.occupancies, []
        # A file with little or no symmetry lists alike sites one by one, and each alone may not hold its occupancy.
        pooled = replace(given, groups=_alike_sites(given))
        if pooled.fits_each_group(ncells) and not given.fits_each_group(ncells):
            given = pooled
            notes.append("Sites of equal occupancy share their atoms, as the cell is too small for each to keep it.")
        content = CellContent(self, given, ncells, given.rounded(ncells, may_drop=True), tuple(notes))
        if not content.totals[:-1].any():
            raise InputError("The cell is too small to hold any atom at these occupancies. Take a larger supercell.")
        return content


@dataclass(frozen=True, eq=False)
class CellContent:
    """The `filling` of `ncells` primitive cells that stands for the `given` occupancies of a crystal."""

    crystal: DisorderedCrystal
    given: Occupancies
    ncells: int
    filling: Filling
    _notes: tuple[str, ...] = ()

    @property
    def lattice(self) -> Lattice:
        """The crystal's lattice."""
        return self.given.lattice

    @cached_property
    def occupancies(self) -> Occupancies:
        """The occupancies that the cell really has."""
        return self.given.of_filling(self.filling)

    @property
    def totals(self) -> np.ndarray:
        """The number of each species in the cell, the vacancies last."""
        return np.rint(self.ncells * self.occupancies.totals).astype(np.int64)

    @property
    def atoms(self) -> int:
        """The number of atoms in the cell."""
        return int(self.totals[:-1].sum())

    @property
    def formula(self) -> str:
        """The formula of the whole cell."""
        return formula(dict(zip(self.lattice.elements, self.totals[:-1].tolist(), strict=True)))

    @property
    def sites(self) -> list[SiteContent]:
        """Each species on each kind of site that the crystal has disordered."""
        given = self.given
        disordered = [pair for pair in zip(given.first_sites, self.filling, strict=True) if given.mixing[pair[0]]]
        return [
            SiteContent(number, species, int(count), int(counts.sum()), float(share), float(count / counts.sum()))
            for number, (first, counts) in enumerate(disordered, start=1)
            for species, count, share in zip(self.lattice.allowed[first], counts, given.shares[first], strict=False)
            if share > 0
        ]

    @property
    def notes(self) -> list[str]:
        """What the user should be told: how the crystal was read, and how its occupancies were rounded."""
        notes = [*self.crystal.notes, *self._notes]
        if self.lattice.has_exclusions:
            notes.append(f"Partly filled {self.lattice.facts['Exclusions']}. --min-distance sets that distance.")
        changed = [site for site in self.sites if abs(site.occupancy - site.given) > _SAME_SHARE]
        if changed:
            reason = "whole atoms and a neutral cell" if self.is_balanced else "whole atoms"
            changes = (f"{s.species} on site {s.site} from {s.given:.4g} to {s.occupancy:.4g}" for s in changed)
            notes.append(f"Occupancies are rounded to give {reason}: {', '.join(changes)}.")
        return notes

    @property
    def is_balanced(self) -> bool:
        """Whether the rounding kept the cell neutral."""
        return self.given.balances is not None or bool(self.lattice.charges)

    def with_exclusions(self, kept: np.ndarray, note: str) -> Self:
        """Return the same content on the lattice that has only some of its exclusions, with a note that says so."""
        lattice = replace(self.lattice, exclusions=self.lattice.exclusions[kept])
        crystal = replace(self.crystal, occupancies=replace(self.crystal.occupancies, lattice=lattice))
        return replace(self, crystal=crystal, given=replace(self.given, lattice=lattice), _notes=(*self._notes, note))

    def swappable_sites(self) -> list[np.ndarray]:
        """Return the indices in the supercell of the sites of each group that holds more than one species."""
        group_of_site = np.tile(self.given.groups, self.ncells)
        mixing = self.occupancies.mixing
        return [np.flatnonzero(group_of_site == first) for first in self.given.first_sites if mixing[first]]


def _alike_sites(occupancies: Occupancies) -> tuple[int, ...]:
    """For each basis site, the first that has the same species in the same shares."""
    keys = list(zip(occupancies.lattice.allowed, occupancies.shares.round(6).tolist(), strict=True))
    return tuple(keys.index(key) for key in keys)
