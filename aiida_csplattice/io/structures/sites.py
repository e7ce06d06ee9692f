"""Sites as a lattice file lists them, before they become a lattice or a structure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import ceil, floor
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from scipy.sparse.csgraph import connected_components

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.text import parse_species
from aiida_csplattice.lattice.checks import MAX_GIVEN_SITES
from aiida_csplattice.lattice.parent import VACANCY
from aiida_csplattice.lattice.slabs import fix_atoms, fixed_mask, with_vacuum

#: Occupancies that sum to within this of 1 fill a site. Three times 0.33 does.
_ROUNDING = 0.015
#: Occupancies of one site that add up to more than this are a mistake, and no rounding.
MOST_OCCUPANCY = 1 + 3 * _ROUNDING
#: Partly filled sites closer than this (Å) are one site that a refinement has split. No bond is so short.
SPLIT = 0.7


@dataclass(frozen=True, eq=False)
class Sites:
    """A cell (rows), fractional positions, and the species allowed at each."""

    cell: np.ndarray
    positions: np.ndarray
    allowed: Sequence[tuple[str, ...]]
    fixed: np.ndarray | None = None  #: (sites, 3), along x, y and z
    flat: bool = False  #: whether the file says that it repeats along two vectors only
    states: Mapping[str, set[float]] = field(default_factory=dict)  #: each element's oxidation states in the file
    amounts: Mapping[str, float] = field(default_factory=dict)  #: each element's occupancies, summed
    #: The share of each species on each site, which add up to 1; None if the file gives no occupancies.
    shares: Sequence[Mapping[str, float]] | None = None
    site_states: Sequence[Mapping[str, float]] = ()  #: each element's mean oxidation state on each site
    merged: bool = False  #: whether split positions have become one site

    def __post_init__(self) -> None:
        if not self.allowed:
            raise InputError("it lists no sites")
        if self.cell.shape != (3, 3) or self.positions.shape != (len(self.allowed), 3):
            raise InputError("it needs three cell vectors, and three coordinates for each site")
        if not (np.isfinite(self.cell).all() and np.isfinite(self.positions).all()):
            raise InputError("its cell or positions are not finite numbers")

    @classmethod
    def from_atoms(cls, atoms: Atoms) -> Self:
        """The sites of a structure, with the partial occupancies that ASE has read from a CIF."""
        fixed, atoms = fixed_mask(atoms), with_vacuum(atoms)
        if atoms.cell.rank < 3:
            raise InputError("it has no periodic cell")
        cell, positions, flat = atoms.cell[:], atoms.get_scaled_positions(), bool(atoms.pbc.sum() == 2)
        if "occupancy" in atoms.info and "spacegroup_kinds" in atoms.arrays:
            shares = [atoms.info["occupancy"][str(kind)] for kind in atoms.arrays["spacegroup_kinds"]]
            if all(name in share for name, share in zip(atoms.symbols, shares, strict=True)):
                return replace(cls.from_occupancies(cell, positions, shares, fixed), flat=flat)
        return cls(cell, positions, [(parse_species(name),) for name in atoms.get_chemical_symbols()], fixed, flat)

    @classmethod
    def from_occupancies(
        cls,
        cell: np.ndarray,
        positions: np.ndarray,
        shares: Sequence[Mapping[str, float]],
        fixed: Any = None,
        charges: Sequence[Mapping[str, float]] = (),
    ) -> Self:
        """Sites from each one's share of every element. What is missing from 1 is a vacancy; split sites merge.

        `charges` are, for each site and element, its share times its oxidation state.
        """
        given = cls(cell, positions, [()] * len(shares))
        totals = np.array([sum(site.values()) for site in shares])
        groups = _split_sites(given, np.flatnonzero(totals < 1 - _ROUNDING))
        centres, contents, states, held = [], [], [], []
        for group in groups:
            total = totals[group].sum()
            if total > MOST_OCCUPANCY:
                raise InputError(f"the occupancies at site {group[0] + 1} add up to {total:.3g}, more than 1")
            if total > 0:
                offsets = positions[group] - positions[group[0]]
                centres.append(positions[group[0]] + (offsets - offsets.round()).mean(axis=0))
                content = _summed([shares[index] for index in group])
                contents.append(whole_site(content))
                charge = _summed([charges[index] for index in group if charges])
                states.append({name: round(charge[name] / content[name], 6) for name in charge})
                held.append([False] * 3 if fixed is None else fixed[group].all(axis=0))
        amounts = {name: sum(site.get(name, 0.0) for site in shares) for name in set().union(*shares)}
        allowed = [tuple(sorted(content)) for content in contents]
        merged = any(np.ptp(positions[group], axis=0).any() for group in groups)
        sites = cls(cell, np.array(centres), allowed, np.array(held), amounts=amounts)
        return replace(sites, shares=contents, site_states=states, merged=merged)

    @property
    def charges(self) -> dict[str, tuple[float, float]]:
        """Each element's range of oxidation states, if there are cations and anions. A mean such as 3.5 is 3 to 4."""
        ranges = {
            name: (floor(min(states)), ceil(max(states))) for name, states in self.states.items() if name != VACANCY
        }
        values = [value for states in self.states.values() for value in states]
        return dict(ranges) if min(values, default=0) < 0 < max(values, default=0) else {}

    @property
    def is_neutral(self) -> bool:
        """Whether the `charges` can add up to zero at the file's own occupancies, as rounded."""
        terms = np.array([self.amounts.get(name, 0.0) * np.array(ends) for name, ends in self.charges.items()])
        least, most = terms.sum(axis=0)
        return bool(max(least, -most) <= _ROUNDING * np.abs(terms).mean(axis=1).sum() / 2)

    def to_atoms(self) -> Atoms:
        """The structure, if every site has one species."""
        for number, site in enumerate(self.allowed, start=1):
            if len(site) > 1:
                raise InputError(f"it is disordered: site {number} holds {' or '.join(site)}")
        filled = [index for index, site in enumerate(self.allowed) if site[0] != VACANCY]
        symbols = [self.allowed[index][0] for index in filled]
        atoms = Atoms(symbols, self.positions[filled] @ self.cell, cell=self.cell, pbc=True)
        if self.fixed is not None:
            fix_atoms(atoms, self.fixed[filled])
        return atoms


def whole_site(shares: Mapping[str, float]) -> dict[str, float]:
    """A site's shares that add up to 1. What is missing is a vacancy, unless it is only the rounding of the others."""
    total = sum(shares.values())
    if total < 1 - _ROUNDING:
        return {**shares, VACANCY: shares.get(VACANCY, 0.0) + 1 - total}
    return {name: share / total for name, share in shares.items()}


def _summed(amounts: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """The sum for each name, without those that are zero."""
    totals = {name: sum(each.get(name, 0.0) for each in amounts) for name in set().union(*amounts)}
    return {name: total for name, total in sorted(totals.items()) if total}


def site_species(labels: Sequence[str]) -> tuple[str, ...]:
    """The species of one site from its labels, which must not be two states of one element."""
    species = tuple(parse_species(label) for label in labels)
    if len(set(species)) < len(set(labels)):
        raise InputError(
            f"{', '.join(labels)} on one site are states of one element, which orderings do not tell apart"
        )
    if not species:
        raise InputError("a site has no species")
    return tuple(dict.fromkeys(species))


def _split_sites(sites: Sites, partial: np.ndarray) -> list[list[int]]:
    """Group the indices of all sites, so that the partial ones that lie close together share a group."""
    if len(partial) > MAX_GIVEN_SITES:
        raise InputError(f"it has {len(partial)} partly filled sites; the limit is {MAX_GIVEN_SITES}")
    owner = np.arange(len(sites.allowed))
    if len(partial):
        points = sites.positions[partial] @ sites.cell
        close = np.array([find_mic(points - point, sites.cell)[1] < SPLIT for point in points])
        labels = connected_components(close)[1]
        owner[partial] = partial[np.unique(labels, return_index=True)[1]][labels]
    return [np.flatnonzero(owner == first).tolist() for first in np.unique(owner)]
