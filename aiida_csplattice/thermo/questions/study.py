"""What every question needs: an alloy with its solver, and the ways to put an equilibrium into words and rows."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.formulas import formula
from aiida_csplattice.lattice.composition.occupancies import Occupancies
from aiida_csplattice.lattice.parent import VACANCY, Lattice
from aiida_csplattice.lattice.supercell_choice import cell_count
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.mixing import random_alloy_cautions, random_energy
from aiida_csplattice.thermo.phases.alloy import Alloy
from aiida_csplattice.thermo.phases.cells import Cells
from aiida_csplattice.thermo.phases.challengers import random_start
from aiida_csplattice.thermo.phases.effort import Effort
from aiida_csplattice.thermo.phases.equilibrium import Equilibrium, Phase
from aiida_csplattice.thermo.phases.names import Names
from aiida_csplattice.thermo.phases.potential_error import PotentialError
from aiida_csplattice.thermo.phases.solver import Solver
from aiida_csplattice.thermo.questions.fillings import allowed_filling
from aiida_csplattice.thermo.results import UNRESOLVED, Row, SiteKind, Temperature
from aiida_csplattice.thermo.sampling.reactions import Rules
from aiida_csplattice.thermo.sampling.runs import Sampler
from aiida_csplattice.thermo.sampling.sites import MixingSites
from aiida_csplattice.thermo.settings import HOTTEST, MAX_ATOMS, SamplingSettings
from aiida_csplattice.thermo.units import BOLTZMANN, MEV, beta_of, kelvin_of

#: Is told the work that is done, and the whole.
Progress = Callable[[float, float], None]

SCOPE = "Configurational only, on a fixed lattice: no vibrations, no other lattices and no melting."
#: Mean-field theory, which errs high, puts the top of a gap at 1.4 times the temperature at which the random alloy and
#: the ground state have equal free energies. So nothing is expected above this many times that.
_ABOVE_CROSSING = 1.5
#: The temperature in K that is taken where the species do not interact.
_WITHOUT_INTERACTIONS = 1000.0
#: A crystal that Monte Carlo finds this many meV/atom below the hull is named in the notes.
_WORTH_TELLING = 0.01


class Study:
    """An alloy and its solver, as `of_composition` or `of_range` sets them up."""

    def __init__(self, solver: Solver, progress: Progress | None) -> None:
        self.solver = solver
        self.alloy = solver.alloy
        self.names = Names(solver.free_energies.grounds)
        self.potential_error = PotentialError(solver.alloy)
        self._progress = progress

    @classmethod
    def of_composition(
        cls,
        potential: Potential,
        mixture: Occupancies,
        settings: SamplingSettings,
        progress: Progress | None,
        frozen: Sequence[str] = (),
    ) -> tuple[Self, np.ndarray]:
        """Return the study of one composition, and its x. Only the species of that composition take part."""
        if not potential.determines(mixture.totals[:-1].round(12)):
            raise InputError(
                f"The potential's training data do not determine the energy of {mixture.name}. Add data there."
            )
        sites = MixingSites(potential.lattice, mixture.shares > 0, tuple(frozen))
        _check_frozen(sites)
        fractions = np.zeros(len(sites.species))
        for own, basis in enumerate(sites.in_lattice):
            fractions[sites.species_of[own, : sites.choices[own]]] += (
                mixture.shares[basis, sites.kept[basis]] / sites.count
            )
        alloy = Alloy(potential, sites, settings.threads, fractions=fractions)
        x = fractions[alloy.axis_columns]

        wishes = list(dict.fromkeys([*alloy.ground_states_at(x), *alloy.ground_states]))
        cells = _cells(alloy, wishes, settings, settings.atoms and mixture.ncells(settings.atoms))
        if cells.is_given:
            mixture.rounded(cells.main.ncells)  # which refuses a cell too small for the composition
        sampler = Sampler(np.random.default_rng(settings.seed), settings.threads)
        start = allowed_filling(sampler, cells.main, mixture) if frozen else None
        return cls(Solver(alloy, cells, Effort.for_cell(cells.main, settings.sweeps), sampler, start), progress), x

    @classmethod
    def of_range(
        cls,
        potential: Potential,
        sites: MixingSites,
        settings: SamplingSettings,
        progress: Progress | None,
        preferred: Sequence[str] = (),
    ) -> Self:
        """Return the study of all compositions of some species. Those `preferred` become the axes."""
        alloy = Alloy(potential, sites, settings.threads, preferred=tuple(preferred))
        if alloy.hull.rank <= alloy.dimension:
            raise InputError("The lattice's constraints allow only one composition. Use `cool` for that.")
        corners = -alloy.ground_slopes[alloy.hull.end_members, 1:]
        alloy.check_determined(corners, "-".join(sites.species))
        ncells = settings.atoms and max(round(settings.atoms / potential.lattice.nsites), 1)
        cells = _cells(alloy, alloy.ground_states, settings, ncells)
        sampler = Sampler(np.random.default_rng(settings.seed), settings.threads)
        effort = Effort.for_cell(cells.main, settings.sweeps, every_run=True)
        return cls(Solver(alloy, cells, effort, sampler), progress)

    def advance(self, start: float, end: float, share: float) -> None:
        """Tell that a stage, which takes the work from `start` to `end`, is done to a `share`."""
        if self._progress:
            self._progress(start + (end - start) * min(share, 1.0), 1.0)

    def random_shares(self, x: np.ndarray) -> np.ndarray:
        """Return (the lattice's basis, label): the shares of a composition, with each sublattice filled evenly."""
        sites, fractions = self.alloy.sites, self.alloy.fractions(x)
        shares = sites.present.astype(float)
        for own, basis in enumerate(sites.in_lattice):
            held = sites.species_of[own, : sites.choices[own]]
            shares[basis, sites.kept[basis]] = fractions[held] / sites.room[held] + 1e-12
        return shares / shares.sum(axis=1, keepdims=True)

    def disorder_temperature(self, x: np.ndarray) -> float:
        """Return a temperature in K above which a composition is most likely one disordered phase."""
        alloy, shares = self.alloy, self.random_shares(x)
        random = random_energy(alloy.potential, shares) / alloy.sites.count
        gain = random - np.nan_to_num(alloy.hull.energy_at(alloy.fractions(x))[0], nan=random)
        entropy = -(shares * np.log(shares + 1e-300)).sum() / alloy.sites.count
        if gain < 1e-4 * entropy:
            return _WITHOUT_INTERACTIONS
        return float(min(_ABOVE_CROSSING * gain / entropy / BOLTZMANN, HOTTEST))

    def temperature(self, beta: float, sampling_error: float, x: np.ndarray) -> Temperature:
        """Return a transition's temperature with its errors, given the relative error from sampling."""
        kelvin, of_potential = kelvin_of(beta), self.potential_error.of_transition(self.solver, beta, x)
        return {
            "temperature_K": float(kelvin),
            "std_K": float(kelvin * np.hypot(sampling_error, of_potential)),
            "sampling_std_K": float(kelvin * sampling_error),
            "potential_std_K": float(kelvin * of_potential),
        }

    def atoms(self, x: np.ndarray) -> float:
        """Return the atoms per mixing site."""
        return max(float(self.alloy.amounts(x).sum()), 1e-12)

    def mixing_energy(self, energy: float, x: np.ndarray) -> float:
        """Return an energy or a free energy of the solver in meV/atom, from the end members."""
        amounts = self.alloy.amounts(x)
        zero = self.potential_error.zero.energy(amounts) if amounts.any() else 0.0
        return float(np.nan_to_num(MEV * (self.alloy.absolute_energy(energy, x) - zero) / self.atoms(x)))

    def shares(self, x: np.ndarray) -> Row:
        """Return ``x_<species>``: each species' share of the mixing sites that it can occupy."""
        sites = self.alloy.sites
        shares = self.alloy.fractions(x) / sites.room
        return {f"x_{name}": float(share) for name, share in zip(sites.species, shares, strict=True)}

    def share_errors(self, equilibrium: Equilibrium) -> list[Row]:
        """Return ``x_<species>_std`` of each phase. That of a single phase is at its chemical potentials."""
        sites = self.alloy.sites
        slopes = equilibrium.errors.slopes if len(equilibrium.phases) > 1 else equilibrium.slope_errors
        draws = self.alloy.fraction_changes(slopes[:, :, 1:]) / sites.room
        errors = np.sqrt(np.square(draws).mean(axis=0))
        return [
            {f"x_{name}_std": float(error) for name, error in zip(sites.species, row, strict=True)} for row in errors
        ]

    def label(self, phase: Phase) -> str:
        """Return a phase's name, with its formula unless the name has one."""
        name = self.names.of(phase)
        return name.text if name.ground_state else f"{name.text} {self.formula(phase.x)}"

    def formula(self, x: np.ndarray) -> str:
        """Return a composition as a formula, per mixing site."""
        amounts = self.alloy.amounts(x).round(3)
        return formula(dict(zip(self.alloy.lattice.elements, amounts.tolist(), strict=True))) or VACANCY

    @cached_property
    def site_kinds(self) -> list[SiteKind]:
        """The kinds of site that mix. They are numbered among all the lattice's kinds, from 1."""
        lattice, sites = self.alloy.lattice, self.alloy.sites
        kinds = np.unique(lattice.symmetry.site_map.min(axis=0), return_inverse=True)[1]
        heights = lattice.positions @ lattice.cell[:, 2]
        found: list[SiteKind] = []
        for first in sites.first_of_kind:
            kind = kinds[sites.in_lattice[first]]
            members = np.flatnonzero(kinds == kind)
            height = None if lattice.pbc[2] else round(float(heights[members].max() - heights.min()), 3)
            names = list(sites.names[first])
            found.append({"kind": int(kind) + 1, "sites": (members + 1).tolist(), "species": names, "height_A": height})
        return found

    def occupancies(self, slots: np.ndarray) -> Row:
        """Return ``occupancy_<kind>_<species>``."""
        by_kind = slots.reshape(len(self.site_kinds), -1)
        return {
            f"occupancy_{kind['kind']}_{name}": float(share / shares.sum())
            for kind, shares in zip(self.site_kinds, by_kind, strict=True)
            for name, share in zip(kind["species"], shares, strict=False)
        }

    def atom_fractions(self, equilibrium: Equilibrium) -> np.ndarray:
        """Return each phase's share of all atoms."""
        atoms = equilibrium.amounts * [self.atoms(phase.x) for phase in equilibrium.phases]
        return atoms / atoms.sum()

    def free_energy_rows(self, equilibria: Iterable[Equilibrium]) -> list[Row]:
        """Return a row for each phase of each equilibrium: its free energy per atom, on the data's own scale."""
        alloy, rows = self.alloy, []
        for equilibrium in equilibria:
            potentials = alloy.chemical_potentials(equilibrium.conditions)
            own = zip(
                equilibrium.phases, equilibrium.phase_free_energies, equilibrium.phase_free_energy_errors, strict=True
            )
            share_errors = dict(zip(equilibrium.phases, self.share_errors(equilibrium), strict=True))
            for (phase, free_energy, error), share in zip(own, self.atom_fractions(equilibrium), strict=True):
                atoms = self.atoms(phase.x)
                rows.append(
                    {
                        "temperature_K": equilibrium.kelvin,
                        "phase": self.names.of(phase).text if equilibrium.is_established else UNRESOLVED,
                        **self.shares(phase.x),
                        **share_errors[phase],
                        "atom_fraction": float(share),
                        "free_energy_eV": alloy.absolute_energy(free_energy, phase.x) / atoms,
                        "mixing_free_energy_meV": self.mixing_energy(free_energy, phase.x),
                        "free_energy_std_meV": float(MEV * error / atoms),
                        "entropy_kB": float(equilibrium.beta * (phase.slopes[0] - free_energy) / atoms),
                        **{f"mu_{name}_eV": float(mu) for name, mu in zip(alloy.axes, potentials, strict=True)},
                    }
                )
        return rows

    def common_keys(
        self, equilibria: Iterable[Equilibrium], x: np.ndarray, notes: Sequence[str] = ()
    ) -> dict[str, Any]:
        """Return the fields that every answer has, but for its task and whether it was interrupted.

        The potential's error is given for the random alloy of the composition `x`.
        """
        alloy, main = self.alloy, self.solver.cells.main
        shares = self.random_shares(x)
        slots = np.zeros((len(alloy.sites.first_of_kind), alloy.sites.most_labels))
        for kind, basis in enumerate(np.take(alloy.sites.in_lattice, alloy.sites.first_of_kind)):
            slots[kind, : len(alloy.sites.kept[basis])] = shares[basis, alloy.sites.kept[basis]]
        random = main.ordering(random_start(slots, main, np.random.default_rng(0)).labels)
        random_std = self.potential_error.zero.std([random])
        warnings = [f"The potential warns: {warning}" for warning in alloy.potential.quality.warnings]
        return {
            "random_std_meV": MEV * random_std,
            "moves_tried": self.solver.sampler.moves_tried,
            "notes": [
                SCOPE,
                *notes,
                *self._cell_notes(),
                *random_alloy_cautions(alloy.potential, random_std, alloy.amounts(x)),
                *warnings,
            ],
            "free_energies": self.free_energy_rows(equilibria),
        }

    def _cell_notes(self) -> list[str]:
        cells, notes = self.solver.cells, []
        if cells.is_given and len(cells.all) > 1:
            notes.append("Some ground states do not fit the cell that was asked for, and got cells of about its size.")
        for ground in self.solver.free_energies.grounds[len(self.alloy.ground_states) :]:
            depth = MEV * self.alloy.depth_below_hull(ground.slopes) / self.atoms(-ground.slopes[1:])
            if depth >= _WORTH_TELLING:
                name = f"{self.names.of_ground(ground).text}, ordering {ground.ordering.key}"
                notes.append(f"Monte Carlo found {name}, {depth:.2f} meV/atom below the hull of the small cells.")
        return notes


def sites_of(lattice: Lattice, elements: Sequence[str] | None) -> MixingSites:
    """Return the sites with just these species. A site that can hold none of them keeps all of its own."""
    mixing = sorted({name for basis in lattice.active for name in lattice.allowed[basis]})
    if unknown := [name for name in elements or () if name not in {*lattice.elements, *mixing}]:
        raise InputError(
            f"The potential has no {', '.join(unknown)}. Choose two species or more of {', '.join(mixing)}."
        )
    present = np.zeros(lattice.element_index.shape, dtype=bool)
    for basis, allowed in enumerate(lattice.allowed):
        named = [name in (elements or ()) for name in allowed]
        present[basis, : len(allowed)] = named if any(named) else True
    sites = MixingSites(lattice, present)
    if not sites.count:
        raise InputError(f"No two species mix on any site. Choose two species or more of {', '.join(mixing)}.")
    return sites


def dimension_of(sites: MixingSites) -> int:
    """Return the number of independent compositions."""
    return int(np.linalg.matrix_rank(Rules(sites).directions))


def round_step(step: float) -> float:
    """Return the nearest round step of temperature, in K.

    >>> round_step(23.0), round_step(0.04)
    (25.0, 0.1)
    """
    steps = np.outer(10.0 ** np.arange(-1, 5), [1, 2, 2.5, 3, 4, 5, 7.5]).ravel()
    return float(steps[np.abs(np.log(steps / step)).argmin()].round(3))


def even_temperatures(top: float, rows: int) -> list[float]:
    """Return about so many round temperatures in K, from `top` or just above it down towards 0."""
    step = round_step(top / rows)
    return (step * np.arange(np.ceil(top / step - 1e-9), 0, -1)).round(3).tolist()


def betas_between(hot: float, cold: float, ratio: float) -> list[float]:
    """Return the β between two temperatures in K that keep each step within a ratio, hottest first."""
    steps = max(int(np.ceil(np.log(hot / cold) / np.log(ratio) - 1e-9)), 1)
    return [beta_of(kelvin) for kelvin in np.geomspace(hot, cold, steps + 1)[1:-1]]


def _cells(alloy: Alloy, wishes: list, settings: SamplingSettings, ncells: int | None) -> Cells:
    if settings.atoms and settings.supercell:
        raise InputError("Give the number of atoms or a supercell, not both.")
    matrix = None if settings.supercell is None else np.array(settings.supercell, dtype=np.int64)
    if matrix is not None and cell_count(matrix) * alloy.lattice.nsites > MAX_ATOMS:
        raise InputError(f"The supercell has more than {MAX_ATOMS} sites, which is the limit.")
    return Cells(alloy.model, wishes, ncells or None, matrix)


def _check_frozen(sites: MixingSites) -> None:
    if unknown := [name for name in sites.frozen if name not in sites.species]:
        raise InputError(
            f"Cannot freeze {', '.join(unknown)}. The species that mix here are {', '.join(sites.species)}."
        )
    if not sites.is_free.any():
        raise InputError(f"Freezing {', '.join(sites.frozen)} freezes every site, so nothing is left to sample.")
