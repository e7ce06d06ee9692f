"""Name a phase: after the ground state that it stems from, or else after the pattern of its order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from aiida_csplattice.lattice.canonical import canonical
from aiida_csplattice.lattice.ordering import Ordering, to_atoms
from aiida_csplattice.naming.names import structure_name
from aiida_csplattice.naming.symmetry import classify
from aiida_csplattice.thermo.phases.alloy import Alloy
from aiida_csplattice.thermo.phases.branches import FrozenStart, GroundBranch
from aiida_csplattice.thermo.phases.compounds import CompoundBranch
from aiida_csplattice.thermo.phases.equilibrium import Phase
from aiida_csplattice.thermo.phases.lattice_phases import LatticePhases
from aiida_csplattice.thermo.phases.state import LatticeState
from aiida_csplattice.thermo.sampling.cell import Cell
from aiida_csplattice.thermo.sampling.order import DISORDERED, Spectrum, Symmetry, amplitudes

SOLUTION = "disordered"
LONG_PERIOD = "long-period"
#: A phase bears a ground state's name if it has the same symmetry, and no share differs by more than this.
_NEAR_GROUND = 0.15
#: Nor may it differ by so many atoms in the supercell, since a long period holds many stackings.
_NEAR_IN_ATOMS = 0.5
#: A pattern of more primitive cells than this gets no prototype.
_LARGEST_NAMED = 64
#: A species takes part in an order if its weight in the contrast is this share of the largest.
_TAKES_PART = 0.25


class Name(NamedTuple):
    """A `text` such as ``AuCu3 (L1_2)``, ``B2`` or ``disordered``, with the prototype and any ground state."""

    text: str
    prototype: str = ""
    ground_state: Ordering | None = None
    has_formula: bool = False


class Names:
    """The names of the phases of some lattices. Where there are several, a solution's name says which it is on."""

    def __init__(self, lattices: Sequence[LatticePhases]) -> None:
        self._grounds = {each.alloy: each.free_energies.grounds for each in lattices}  # which may yet grow
        self.of_lattice = _lattice_names([each.alloy for each in lattices])
        self._of_ground: dict[GroundBranch, Name] = {}
        self._of_state: dict[LatticeState, Name] = {}
        self._of_fields: dict[Phase, Name] = {}

    def of(self, phase: Phase) -> Name:
        """Name one phase. If its field has been named, it has that name."""
        return self._of_fields.get(phase) or self._named([phase])

    def of_field(self, phases: Sequence[Phase]) -> Name:
        """Name a phase that is known at several compositions."""
        name = self._named(phases)
        self._of_fields |= dict.fromkeys(phases, name)
        return name

    def _named(self, phases: Sequence[Phase]) -> Name:
        if isinstance(phases[0].branch, CompoundBranch):
            return self.of_crystal(phases[0].branch)
        alloy, symmetry = phases[0].lattice_state.source, phases[0].symmetry
        if symmetry == DISORDERED:
            return self.of_solution(alloy)
        if ground := self._nearest_ground(alloy, symmetry, np.array([phase.x for phase in phases])):
            return self.of_crystal(ground)
        clearest = max((phase.lattice_state for phase in phases), key=lambda state: state.order.share)
        if clearest not in self._of_state:
            kind = _prototype(clearest)
            self._of_state[clearest] = Name(kind, kind)
        return self._of_state[clearest]

    def of_solution(self, alloy: Alloy) -> Name:
        """Name the disordered phase of a lattice."""
        return Name(f"{SOLUTION} {self.of_lattice[alloy]}" if len(self.of_lattice) > 1 else SOLUTION)

    def of_crystal(self, ground: GroundBranch | CompoundBranch) -> Name:
        """Name a ground state or a compound."""
        if isinstance(ground, CompoundBranch):
            return Name(ground.compound.name, has_formula=True)
        if ground not in self._of_ground:
            atoms = to_atoms(ground.alloy.lattice, ground.ordering)
            self._of_ground[ground] = Name(structure_name(atoms), classify(atoms).kind, ground.ordering, True)
        return self._of_ground[ground]

    def _nearest_ground(self, alloy: Alloy, symmetry: Symmetry, x: np.ndarray) -> GroundBranch | None:
        def offsets(ground: GroundBranch) -> tuple[float, float]:
            own = ground.alloy.fractions(-ground.slopes[1:])
            theirs = np.array([ground.alloy.fractions(row) for row in x])
            outside = np.maximum(theirs.min(axis=0) - own, own - theirs.max(axis=0)).clip(0)
            return float(outside.max()), float(np.abs(theirs.mean(axis=0) - own).max())

        crystals = (ground for ground in self._grounds[alloy] if not isinstance(ground, FrozenStart))
        furthest = min(_NEAR_GROUND, _NEAR_IN_ATOMS / symmetry.ncells)
        near = sorted((ground for ground in crystals if offsets(ground)[0] < furthest), key=offsets)
        return next((ground for ground in near if ground.order.symmetry == symmetry), None)


def _lattice_names(alloys: Sequence[Alloy]) -> dict[Alloy, str]:
    """Lattices from files may share a name, and are then numbered."""
    names = [alloy.lattice.name for alloy in alloys]
    return {
        alloy: f"{name} {names[: place + 1].count(name)}" if names.count(name) > 1 else name
        for place, (alloy, name) in enumerate(zip(alloys, names, strict=True))
    }


def opposed_species(state: LatticeState, wave: np.ndarray) -> tuple[str, str]:
    """Return the two sets of species that the order at a wave vector parts, such as ``Mo+W`` and ``Nb+Ta``."""
    cell = state.end.cell
    waves = Spectrum.of(cell, state.frames).present_waves(np.array([cell.waves.star_of(wave)]))
    weights, names = _contrast(cell, state.frames[-1], waves)[0], np.array(cell.model.sites.species)
    return "+".join(names[weights > _TAKES_PART]), "+".join(names[weights < -_TAKES_PART])


def _contrast(cell: Cell, labels: np.ndarray, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the species' weights in the main contrast that some waves make, and its level on each site."""
    indicators = np.eye(len(cell.model.sites.species), dtype=np.float32)[cell.species(labels)]
    is_kept = np.isin(np.arange(cell.ncells), waves).reshape(*cell.shape, 1, 1)
    filtered = fft.ifftn(amplitudes(cell, indicators[None]) * is_kept, axes=(1, 2, 3)).real.reshape(cell.size, -1)
    weights = np.linalg.eigh(filtered.T @ filtered)[1][:, -1]
    weights = weights / np.abs(weights).max()
    weights *= np.sign(weights[np.abs(weights) > _TAKES_PART][0])
    return weights, filtered @ weights


def _prototype(state: LatticeState) -> str:
    """Name the structure that a state's Bragg peaks make, when each site takes the species that it favours."""
    cell, labels = state.end.cell, state.frames[-1]
    sites = cell.model.sites
    stars = np.array([cell.waves.star_of(wave) for wave in state.order.peaks])
    weights, levels = _contrast(cell, labels, Spectrum.of(cell, state.frames).present_waves(stars))
    ideal = np.empty_like(labels)
    for kind, first in enumerate(sites.first_of_kind):
        own = sites.kind[cell.basis] == kind
        by_label = weights[sites.species_of[first, : sites.choices[first]]]
        is_high = levels[own] > (levels[own].max() + levels[own].min()) / 2
        takes_part = np.ptp(levels[own]) >= _TAKES_PART * np.ptp(levels)
        commonest = np.bincount(labels[own]).argmax()
        ideal[own] = np.where(is_high, by_label.argmax(), by_label.argmin()) if takes_part else commonest
    ordering = canonical(sites.lattice, cell.ordering(ideal))
    atoms = to_atoms(sites.lattice, ordering)
    return classify(atoms).kind if ordering.ncells <= _LARGEST_NAMED and len(atoms) else LONG_PERIOD
