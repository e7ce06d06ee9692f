"""The compositions of a lattice as vectors x, and the atoms that each stands for."""

from functools import cached_property

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.parent import VACANCY
from aiida_csplattice.thermo.sampling.reactions import Rules

#: Amounts of atoms are ratios of small integers, so any real difference between them is far larger than this.
_ROUNDING = 1e-8


class Compositions:
    """The compositions that a lattice's `rules` allow.

    The `axes` are the species whose shares can be set freely. The other shares follow from them: in a binary the
    second species is the axis, and in doped zirconia the dopant. A species that is `preferred` is taken first.
    The `corners` of the range, and one composition that is `allowed`, are given as each species' share.

    Where several lattices compete, the others have a `lead`. They take its axes, and count everything per *unit*,
    which is the matter on one of its mixing sites. Each of their own mixing sites holds `units_per_site`.
    """

    def __init__(
        self,
        rules: Rules,
        corners: np.ndarray,
        allowed: np.ndarray,
        preferred: tuple[str, ...],
        lead: "Compositions | None",
    ) -> None:
        self.rules = rules
        self.sites = rules.sites
        self.lattice = rules.sites.lattice
        self.axes: list[str]
        if lead is None:
            columns = _independent_columns(rules.directions, self._ranked_species(preferred, corners))
            self.axes = [self.sites.species[column] for column in columns]
            self.units_per_site = 1.0
            #: (species, axes): x is the species' shares times this.
            self._to_x = np.eye(len(self.sites.species))[:, columns]
        else:
            self.axes = lead.axes
            self.units_per_site, self._to_x = self._counted_as_in(lead, allowed)
        #: (axes, species): how each share changes with each axis.
        self._by_axis = np.linalg.pinv(rules.directions @ self._to_x) @ rules.directions
        self._fractions_at_zero = allowed - allowed @ self._to_x @ self._by_axis

    @property
    def axis_columns(self) -> list[int]:
        """The place of each axis among the species. Only a lead is sure to have them all."""
        return [self.sites.species.index(name) for name in self.axes]

    @property
    def dimension(self) -> int:
        """The number of independent compositions."""
        return len(self.axes)

    def fractions(self, x: np.ndarray) -> np.ndarray:
        """Return every species' share of the mixing sites."""
        return np.maximum(self._fractions_at_zero + x @ self._by_axis, 0.0)

    def fraction_changes(self, changes: np.ndarray) -> np.ndarray:
        """Return how changes of x (..., axes) change every species' share."""
        return changes @ self._by_axis

    def amounts(self, x: np.ndarray) -> np.ndarray:
        """Return the atoms of each of the lattice's elements, per mixing site. x may lie beyond the lattice's range."""
        return np.maximum(self.sites.element_amounts(self._fractions_at_zero + x @ self._by_axis), 0.0)

    def x_of(self, fractions: np.ndarray) -> np.ndarray:
        """Undo `fractions`."""
        return fractions @ self._to_x

    @cached_property
    def unit_amounts(self) -> np.ndarray:
        """(1 + axes, elements): the atoms of a mixing site at x = 0, and what each axis adds to them."""
        at_zero = self.sites.element_amounts(self._fractions_at_zero)
        at_one = [self.sites.element_amounts(self._fractions_at_zero + row) for row in self._by_axis]
        return np.array([at_zero, *(amounts - at_zero for amounts in at_one)])

    @property
    def has_units(self) -> bool:
        """Whether atoms alone say how many mixing sites they take. Vacancies among all else leave that open."""
        return int(np.linalg.matrix_rank(self.unit_amounts)) == 1 + self.dimension

    def locate(self, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Count some atoms (..., elements) as this lattice would hold them.

        Return (..., 1 + axes), which is their units and then their x times those, and the atoms that are left over.
        """
        located = amounts @ np.linalg.pinv(self.unit_amounts)
        return located, amounts - located @ self.unit_amounts

    def random_shares(self, x: np.ndarray) -> np.ndarray:
        """Return (the lattice's basis, label): the shares of a composition, with each sublattice filled evenly."""
        sites, fractions = self.sites, self.fractions(x)
        shares = sites.present.astype(float)
        for own, basis in enumerate(sites.in_lattice):
            held = sites.species_of[own, : sites.choices[own]]
            shares[basis, sites.kept[basis]] = fractions[held] / sites.room[held] + 1e-12
        return shares / shares.sum(axis=1, keepdims=True)

    def _counted_as_in(self, lead: "Compositions", allowed: np.ndarray) -> tuple[float, np.ndarray]:
        """The units on a mixing site, and the matrix that gives x, from what each species is to the lead."""
        own, theirs = self.lattice.elements, lead.lattice.elements
        by_species = np.array([self.sites.element_amounts(row) for row in np.eye(len(self.sites.species))])
        renaming = np.array([[mine == other for other in theirs] for mine in own], dtype=float)
        located, left_over = lead.locate(by_species @ renaming)
        foreign = by_species[:, ~renaming.any(axis=1)]
        fillings = np.vstack([allowed, allowed + self.rules.directions])
        units = fillings @ located[:, 0]
        names = f"{self.lattice.name} and {lead.lattice.name}"
        if np.abs(fillings @ np.hstack([left_over, foreign])).max() > _ROUNDING:
            raise InputError(
                f"Of {names}, neither can hold every element of the other in the same proportions. "
                "Give one lattice that holds all the elements, or choose fewer with --elements."
            )
        if not lead.has_units or np.ptp(units) > _ROUNDING or units[0] < _ROUNDING:
            raise InputError(
                f"{names} have no common measure of composition. They need a host that fills both completely, such as "
                "all the atoms of an alloy or the metal of a carbide. Leave out the vacancies with --elements."
            )
        return float(units[0]), located[:, 1:] / units[0]

    def _ranked_species(self, preferred: tuple[str, ...], corners: np.ndarray) -> list[int]:
        """The species in the order in which they are taken as axes."""
        species = self.sites.species
        is_dopant = np.zeros(len(species), dtype=bool)
        if VACANCY in species and len(self.rules.equations):
            is_dopant = corners[corners[:, -1].argmin()] == 0  # absent from the host, which has the fewest vacancies

        def rank(column: int) -> tuple[bool, bool, bool, int]:
            return species[column] not in preferred, species[column] == VACANCY, not is_dopant[column], -column

        return sorted(range(len(species)), key=rank)


def _independent_columns(rows: np.ndarray, ranked: list[int]) -> list[int]:
    """The first of the `ranked` columns that are independent, in ascending order."""
    chosen: list[int] = []
    for column in ranked:
        if np.linalg.matrix_rank(rows[:, [*chosen, column]]) > len(chosen):
            chosen.append(column)
    return sorted(chosen)
