"""An alloy as the equilibrium sees it: its ground states, its zero of energy and its weights for the kernels."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.properties.model import Property
from aiida_csplattice.thermo.phases.compositions import Compositions
from aiida_csplattice.thermo.phases.ground_states import ground_states, species_fractions
from aiida_csplattice.thermo.sampling.cell import Cell
from aiida_csplattice.thermo.sampling.model import Model
from aiida_csplattice.thermo.sampling.order import Symmetry, symmetry_of
from aiida_csplattice.thermo.sampling.records import Weights
from aiida_csplattice.thermo.sampling.sites import MixingSites


class Alloy(Compositions):
    """A potential with the species that are present. `Compositions` explains its axes, its units and its `lead`.

    With frozen sites, `fractions` says what those hold: it is one allowed composition, by species.

    Inside, energies count from a plane through the corners of the lead's composition range. That keeps them small,
    whatever the data's zero. `absolute_energy` and `chemical_potentials` go back to the data's own scale. Any
    vibrational `entropy` counts from the lead's end members, in all results too.
    """

    def __init__(
        self,
        potential: Potential,
        sites: MixingSites,
        threads: int | None = None,
        *,
        preferred: tuple[str, ...] = (),
        fractions: np.ndarray | None = None,
        lead: "Alloy | None" = None,
    ) -> None:
        self.potential = potential
        #: By element: the vibrational entropy in kB from which each atom's counts.
        self.entropy_zero: Mapping[str, float] = {}
        self.entropy: Property | None = None
        if potential.vibrations is not None:
            self.entropy_zero = (lead.entropy_zero if lead else None) or potential.vibrations.entropy.of_elements
            self.entropy = potential.vibrations.entropy.counted_from(self.entropy_zero)
        entropy = None if self.entropy is None else self.entropy.plain
        self.model = Model(potential, sites, entropy)
        self.ground_states = ground_states(potential, sites, threads, entropy)
        if not self.ground_states:
            raise InputError(f"No small cell with just {', '.join(sites.species)} meets the lattice's constraints.")
        ground_fractions = species_fractions(sites, self.ground_states)
        self.hull = Hull(ground_fractions, potential.linearise(self.ground_states)[0] / sites.count)

        corners = self.hull.end_members
        allowed = ground_fractions[0] if fractions is None else fractions
        super().__init__(self.model.rules, ground_fractions[corners], allowed, preferred, lead)

        self._zero_energy: float
        self._zero_slopes: np.ndarray
        if lead is None:
            centre = ground_fractions[corners].mean(axis=0)
            tilt = np.linalg.lstsq(ground_fractions[corners], self.hull.energies[corners], rcond=None)[0]
            at_zero = centre - centre @ self._to_x @ self._by_axis if fractions is None else self._fractions_at_zero
            self._zero_energy, self._zero_slopes = float(at_zero @ tilt), self._by_axis @ tilt
        else:
            self._zero_energy, self._zero_slopes = lead._zero_energy, lead._zero_slopes

    def absolute_energy(self, energy: float, x: np.ndarray) -> float:
        """Return an energy or a free energy on the data's own scale, in eV per unit."""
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
        by_species[:-1] = self.units_per_site * self._to_x @ (conditions[0] * self.chemical_potentials(conditions))
        return Weights(float(conditions[0]), by_species[self.sites.species_of][cell.basis])

    def slopes(self, energy: np.ndarray | float, slots: np.ndarray) -> np.ndarray:
        """Return (..., 1 + axes): the slopes (energy, -x), from an absolute energy and each slot's count, per site."""
        return self.slopes_at(energy / self.units_per_site, slots @ self.sites.slot_species @ self._to_x)

    def slopes_at(self, energy: np.ndarray | float, x: np.ndarray) -> np.ndarray:
        """Return (..., 1 + axes): the slopes (energy, -x), from an absolute energy per unit."""
        reduced = energy - self._zero_energy - x @ self._zero_slopes
        return np.concatenate([np.asarray(reduced)[..., None], -x], axis=-1)

    def grand_potential(self, conditions: np.ndarray, absolute: float) -> float:
        """Return φ from -ln Z per site under the kernels' `weights`."""
        return float(absolute / self.units_per_site - conditions[0] * self._zero_energy)

    def slopes_of(self, ordering: Ordering) -> np.ndarray:
        """Return the slopes of a perfect crystal."""
        x = self.x_of(species_fractions(self.sites, [ordering])[0])
        energy = self.potential.linearise([ordering])[0][0] / self.sites.count
        return self.slopes_at(energy / self.units_per_site, x)

    def entropy_of(self, ordering: Ordering) -> float:
        """Return the vibrational entropy of a perfect crystal, in kB per unit."""
        if self.entropy is None:
            return 0.0
        return float(self.entropy.plain.linearise([ordering])[0][0] / (self.sites.count * self.units_per_site))

    def depth_below_hull(self, slopes: np.ndarray) -> float:
        """Return how far a perfect crystal is below the hull of the ground states that the search found, in eV."""
        x = -slopes[1:]
        on_hull = self.hull.energy_at(self.fractions(x))[0] / self.units_per_site
        return float(on_hull - self.absolute_energy(slopes[0], x))

    @cached_property
    def ground_symmetries(self) -> frozenset[Symmetry]:
        """The symmetry of each ground state."""
        return frozenset(symmetry_of(self.lattice, ordering) for ordering in self.ground_states)

    @cached_property
    def ground_slopes(self) -> np.ndarray:
        """(ground states, 1 + axes)."""
        return np.array([self.slopes_of(ordering) for ordering in self.ground_states])

    def can_hold(self, x: np.ndarray) -> bool:
        """Whether a composition lies within the lattice's range."""
        fractions = self.fractions(x)
        return bool(np.allclose(self.x_of(fractions), x) and np.isfinite(self.hull.energy_at(fractions)[0]))

    def ground_states_at(self, x: np.ndarray) -> list[Ordering]:
        """Return the ground states that a composition separates into at 0 K, the most plentiful first."""
        (rows,), (shares,) = self.hull.decompose(self.fractions(x))
        return [self.ground_states[rows[place]] for place in np.argsort(-shares) if shares[place] > 0]

    def check_determined(self, x: np.ndarray, what: str) -> None:
        """Refuse compositions (count, axes) of which the training data say nothing."""
        amounts = np.array([self.amounts(row) for row in x]).round(12)
        if not self.potential.determines(amounts).all():
            raise InputError(f"The potential's training data do not determine the energy of {what}. Add data there.")
