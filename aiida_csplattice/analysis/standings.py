"""Where each phase stands against one hull."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from aiida_csplattice.analysis.crystals import Crystal, Points
from aiida_csplattice.analysis.text import MEV, listing
from aiida_csplattice.analysis.units import Unit
from aiida_csplattice.errors import InputError
from aiida_csplattice.formulas import formula, parse_formula
from aiida_csplattice.hull.lower import NEAR_STABLE, Hull

MOST_NAMED_END_MEMBERS = 8
"""Beyond this many, a sentence that names them all cannot be read."""

Status = Literal["stable", "near-stable", "unstable", "duplicate"]


class Standing(NamedTuple):
    """One phase against one hull, in eV/atom."""

    formation: float
    above_hull: float
    status: Status
    same_as: int  # the lowest copy of this crystal, which is the phase itself unless it is a duplicate


@dataclass(frozen=True, eq=False)
class Standings:
    """The hull of some `members` of `points`, with each crystal counted once. Indices count within `crystals`."""

    points: Points
    members: Sequence[int]
    twins: np.ndarray  # one number per crystal, shared by its copies
    unit: Unit
    lattice: str | None = None  # whose orderings these are, or None for the full hull

    @property
    def crystals(self) -> Sequence[Crystal]:
        """All crystals, members or not."""
        return self.points.crystals

    @cached_property
    def _lowest_copy(self) -> dict[int, int]:
        twins, lowest = self.twins.tolist(), dict[int, int]()
        for index in sorted(self.members, key=self.points.energies.tolist().__getitem__):
            lowest.setdefault(twins[index], index)
        return {index: lowest[twins[index]] for index in self.members}

    @cached_property
    def distinct(self) -> list[int]:
        """The members that are not duplicates."""
        return sorted(set(self._lowest_copy.values()))

    @cached_property
    def hull(self) -> Hull:
        """The hull of `distinct`."""
        return Hull(*self.points.at(self.distinct))

    @cached_property
    def stable(self) -> list[int]:
        """The hull's vertices, in order of composition."""
        return self._in_order([self.distinct[i] for i in self.hull.vertices])

    @cached_property
    def sizes(self) -> np.ndarray:
        """The units in each crystal's cell. A reservoir, such as Li metal beside Li_xCoO2, has none."""
        return self.unit.sizes(self.points.counts)

    @cached_property
    def amounts(self) -> np.ndarray:
        """(crystals, elements): the atoms per unit, or for a reservoir its atom fractions."""
        return self.points.counts / np.where(self.sizes, self.sizes, self.points.counts.sum(axis=1))[:, None]

    @cached_property
    def _atoms_per_unit(self) -> list[float]:
        return list(self.amounts.sum(axis=1).round(9).tolist())

    def per_unit(self, index: int, energy: float | None) -> float | None:
        """Convert one of a phase's energies from per atom to per unit."""
        return None if energy is None else energy * self._atoms_per_unit[index]

    @cached_property
    def end_members(self) -> list[int]:
        """The phases that formation energies are counted from. A reservoir does not hide the corner next to it."""
        made_of_units = [index for index in self.distinct if self.sizes[index]]
        hull = self.hull if len(made_of_units) == len(self.distinct) else Hull(*self.points.at(made_of_units))
        corners = [made_of_units[i] for i in hull.end_members]
        return self._in_order(corners) + [index for index in self.stable if not self.sizes[index]]

    @cached_property
    def compounds(self) -> list[int]:
        """The stable phases other than the end members."""
        return [index for index in self.stable if index not in self.end_members]

    @cached_property
    def margins(self) -> dict[int, float]:
        """How far each vertex lies below the hull of all the other phases, where there is one."""
        pairs = zip(self.hull.vertices, self.hull.margins().tolist(), strict=True)
        return {self.distinct[vertex]: margin for vertex, margin in pairs if math.isfinite(margin)}

    def is_firm(self, index: int) -> bool:
        """Tell whether a vertex is stable by more than the noise of a k-mesh."""
        return self.margins.get(index, math.inf) >= NEAR_STABLE

    @cached_property
    def of(self) -> dict[int, Standing]:
        """The standing of each member."""
        points = self.points.at(self.members)
        formation = Hull(*self.points.at(self.end_members)).above(*points).tolist()
        stable, standings = set(self.stable), {}
        for index, energy, height in zip(self.members, formation, self.hull.above(*points).tolist(), strict=True):
            same_as = self._lowest_copy[index]
            status: Status = "near-stable" if height <= NEAR_STABLE else "unstable"
            if same_as != index:
                status = "duplicate"
            elif index in stable:
                status, height = "stable", 0.0
            standings[index] = Standing(energy, max(height, 0.0), status, same_as)
        return standings

    def within(self, meV: float) -> list[int]:
        """Return the distinct phases within this many meV/atom of the hull, in order of composition."""
        if not meV >= 0:
            raise InputError(f"A distance from the hull is zero or more meV/atom, not {meV}.")
        return self._in_order([index for index in self.distinct if self.of[index].above_hull <= meV / MEV])

    def _in_order(self, indices: list[int]) -> list[int]:
        compositions, energies = self.points.at(indices)
        return [indices[i] for i in np.lexsort([energies, *-compositions.T[::-1]])]

    def decompose(self, text: str) -> list[tuple[int, float]]:
        """Return the vertices that a formula separates into with their shares of the atoms, the largest first."""
        elements = self.crystals[0].elements
        amounts = parse_formula(text, elements)
        if foreign := sorted(set(amounts) - set(elements)):
            raise InputError(f"The hull has no {listing(foreign)}. Its elements are {listing(elements)}.")
        (vertices,), (shares,) = self.hull.decompose([[amounts.get(e, 0) / sum(amounts.values()) for e in elements]])
        if np.isnan(shares).any():
            raise InputError(f"{text} is outside the compositions that the hull covers, whose corners are {self.zero}.")
        found = [(self.distinct[i], float(share)) for i, share in zip(vertices, shares, strict=True) if share > 0]
        return sorted(found, key=lambda pair: -pair[1])

    def formula(self, index: int) -> str:
        """Return a phase's formula per unit, as in "Li0.5CoO2". That of a slab counts its active sites alone."""
        if self.unit.name == "atom" or not self.sizes[index]:
            return self.crystals[index].formula
        amounts = (self.amounts[index] - (0 if self.unit.substrate is None else self.unit.substrate)).round(9)
        return formula(dict(zip(self.crystals[index].elements, amounts.tolist(), strict=True))) or "clean"

    def name(self, index: int, *, with_id: bool = False) -> str:
        """Name a phase, as in "MoTa (B2)" or "MoTa (B2, 1a2b3c4d)"."""
        details = filter(None, [self.crystals[index].kind, self.points.short_id(index) if with_id else ""])
        return f"{self.formula(index)} ({', '.join(details)})"

    @property
    def title(self) -> str:
        """What to call this hull."""
        return "Full hull" if self.lattice is None else f"Hull on {self.lattice} alone"

    @cached_property
    def zero(self) -> str:
        """The phases whose formation energy is zero, as in "Cu (fcc) and Au (fcc)"."""
        if len(self.end_members) > MOST_NAMED_END_MEMBERS:
            return f"the {len(self.end_members)} structures at the edge of the composition range"
        return listing([self.name(index) for index in self.end_members])

    @property
    def scale(self) -> str:
        """Say what energies are counted per, and from what."""
        per = {"atom": "atom", "f.u.": "formula unit", "site": "active site"}[self.unit.name]
        if (self.points.compositions[self.end_members].max(axis=1) == 1).all():
            return f"meV per {per}, with zero at {self.zero}."
        return f"meV per {per}, with zero at the end members, {self.zero}, not at the pure elements."

    @property
    def caption(self) -> str:
        """The title with the scale."""
        return f"{self.title}: {self.scale}"
