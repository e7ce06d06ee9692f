"""An alloy as the equilibrium sees it: its independent compositions, its zero of energy and its ground states."""

from functools import cached_property

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import VACANCY
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.thermo.phases.ground_states import ground_states, species_fractions
from aiida_csplattice.thermo.sampling.cell import Cell
from aiida_csplattice.thermo.sampling.model import Model
from aiida_csplattice.thermo.sampling.records import Weights
from aiida_csplattice.thermo.sampling.sites import MixingSites


class Alloy:
    """A potential with the species that are present.

    The `axes` are the species whose shares can be set freely. The other shares follow from them: in a binary the
    second species is the axis, and in doped zirconia the dopant. A species that is `preferred` is taken first.
    With frozen sites, `fractions` says what those hold: it is one allowed composition, by species.

    Inside, energies count from a plane through the corners of the composition range. That keeps them small, whatever
    the data's zero. `absolute_energy` and `chemical_potentials` go back to the data's own scale.
    """

    def __init__(
        self,
        potential: Potential,
        sites: MixingSites,
        threads: int | None = None,
        *,
        preferred: tuple[str, ...] = (),
        fractions: np.ndarray | None = None,
    ) -> None:
        self.potential = potential
        self.lattice = potential.lattice
        self.sites = sites
        self.model = Model(potential, sites)
        self.ground_states = ground_states(potential, sites, threads)
        if not self.ground_states:
            raise InputError(f"No small cell with just {', '.join(sites.species)} meets the lattice's constraints.")
        ground_fractions = species_fractions(sites, self.ground_states)
        self.hull = Hull(ground_fractions, potential.linearise(self.ground_states)[0] / sites.count)

        directions = self.model.rules.directions
        self.axis_columns = _independent_columns(directions, self._ranked_species(preferred))
        self.axes = [sites.species[column] for column in self.axis_columns]
        #: (axes, species): how each share changes with each axis.
        self._by_axis = np.linalg.pinv(directions[:, self.axis_columns]) @ directions
        allowed = ground_fractions[0] if fractions is None else fractions
        self._fractions_at_zero = allowed - allowed[self.axis_columns] @ self._by_axis

        corners = self.hull.end_members
        centre = ground_fractions[corners].mean(axis=0)
        tilt = np.linalg.lstsq(ground_fractions[corners], self.hull.energies[corners], rcond=None)[0]
        self._zero_slopes = self._by_axis @ tilt
        at_zero = centre - centre[self.axis_columns] @ self._by_axis if fractions is None else self._fractions_at_zero
        self._zero_energy = float(at_zero @ tilt)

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
        """Return the atoms of each of the lattice's elements, per mixing site."""
        return self.sites.element_amounts(self.fractions(x))

    def absolute_energy(self, energy: float, x: np.ndarray) -> float:
        """Return an energy or a free energy on the data's own scale, in eV per mixing site."""
        return float(energy + self._zero_energy + self._zero_slopes @ x)

    def chemical_potentials(self, conditions: np.ndarray) -> np.ndarray:
        """Return the free energy in eV of one more atom of each axis, on the data's own scale."""
        return conditions[1:] / conditions[0] + self._zero_slopes

    def conditions(self, beta: float, chemical_potentials: np.ndarray) -> np.ndarray:
        """Undo `chemical_potentials`."""
        return beta * np.append(1.0, chemical_potentials - self._zero_slopes)

    def weights(self, cell: Cell, conditions: np.ndarray) -> Weights:
        """Return the kernels' weights for some conditions."""
        by_species = np.zeros(len(self.sites.species) + 1)  # the last is for the labels that a site lacks
        by_species[self.axis_columns] = conditions[0] * self.chemical_potentials(conditions)
        return Weights(float(conditions[0]), by_species[self.sites.species_of][cell.basis])

    def slopes(self, energy: np.ndarray | float, slots: np.ndarray) -> np.ndarray:
        """Return (..., 1 + axes): the slopes (energy, -x), from an absolute energy and each slot's count, per site."""
        x = slots @ self.sites.slot_species[:, self.axis_columns]
        reduced = energy - self._zero_energy - x @ self._zero_slopes
        return np.concatenate([np.asarray(reduced)[..., None], -x], axis=-1)

    def grand_potential(self, conditions: np.ndarray, absolute: float) -> float:
        """Return φ from -ln Z per site under the kernels' `weights`."""
        return float(absolute - conditions[0] * self._zero_energy)

    def slopes_of(self, ordering: Ordering) -> np.ndarray:
        """Return the slopes of a perfect crystal."""
        x = species_fractions(self.sites, [ordering])[0, self.axis_columns]
        energy = self.potential.linearise([ordering])[0][0] / self.sites.count
        return np.append(energy - self._zero_energy - x @ self._zero_slopes, -x)

    def depth_below_hull(self, slopes: np.ndarray) -> float:
        """Return how far a perfect crystal is below the hull of the ground states that the search found, in eV."""
        x = -slopes[1:]
        return float(self.hull.energy_at(self.fractions(x))[0] - self.absolute_energy(slopes[0], x))

    @cached_property
    def ground_slopes(self) -> np.ndarray:
        """(ground states, 1 + axes)."""
        return np.array([self.slopes_of(ordering) for ordering in self.ground_states])

    def ground_states_at(self, x: np.ndarray) -> list[Ordering]:
        """Return the ground states that a composition separates into at 0 K, the most plentiful first."""
        (rows,), (shares,) = self.hull.decompose(self.fractions(x))
        return [self.ground_states[rows[place]] for place in np.argsort(-shares) if shares[place] > 0]

    def check_determined(self, x: np.ndarray, what: str) -> None:
        """Refuse compositions (count, axes) of which the training data say nothing."""
        amounts = np.array([self.amounts(row) for row in x]).round(12)
        if not self.potential.determines(amounts).all():
            raise InputError(f"The potential's training data do not determine the energy of {what}. Add data there.")

    def _ranked_species(self, preferred: tuple[str, ...]) -> list[int]:
        """The species in the order in which they are taken as axes."""
        species, corners = self.sites.species, self.hull.compositions[self.hull.end_members]
        is_dopant = np.zeros(len(species), dtype=bool)
        if VACANCY in species and len(self.model.rules.equations):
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
