"""Cool one composition: what is present at each temperature, its thermodynamic functions, and its transitions."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.thermo.phases.equilibrium import Equilibrium, Phase, mean_slots
from aiida_csplattice.thermo.phases.solver import LOCATING, MAPPING, REPORTING
from aiida_csplattice.thermo.phases.state import LatticeState
from aiida_csplattice.thermo.questions.changes import Change, changes, have_same_phases, is_decided, present
from aiida_csplattice.thermo.questions.fillings import snapshot
from aiida_csplattice.thermo.questions.properties import thermal_properties
from aiida_csplattice.thermo.questions.short_range import long_range_order, short_range_order
from aiida_csplattice.thermo.questions.sources import for_composition
from aiida_csplattice.thermo.questions.study import Progress, Study
from aiida_csplattice.thermo.questions.temperatures import betas_between, disorder_temperature, even_temperatures
from aiida_csplattice.thermo.questions.transitions import transition
from aiida_csplattice.thermo.results import UNRESOLVED, CoolingAnswer, Row, Transition
from aiida_csplattice.thermo.sampling.order import DISORDERED
from aiida_csplattice.thermo.settings import HOTTEST, CoolSettings
from aiida_csplattice.thermo.units import MEV, beta_of

_ROWS = 30
#: Between the temperatures that were asked for, and on the way down to them, no step is larger than this ratio.
_LARGEST_STEP = 1.15
#: Below this share of the temperature at which a composition disorders, the way down needs no steps.
_COLD = 0.1
#: The default range is raised by this ratio until its top is one disordered phase.
_RAISE = 1.25
#: The shares of the work that are done after the descent, and after the ascent.
_DESCENDED, _ASCENDED = 0.6, 0.7


def approach(study: Study, x: np.ndarray, kelvin: float) -> None:
    """Come down to a temperature from where the alloy is disordered, so that the phases on the way are known."""
    top = disorder_temperature(study.solver, x)
    betas = betas_between(top * _LARGEST_STEP, max(kelvin, _COLD * top), _LARGEST_STEP) if kelvin < top else []
    for beta in betas:
        study.solver.at_composition(beta, x, MAPPING)


class CoolingQuestion:
    """Checks its settings when it is made, and does the work in `answer`."""

    def __init__(
        self, potentials: Sequence[Potential], settings: CoolSettings, progress: Progress | None = None
    ) -> None:
        self.settings = settings
        self.potentials = list(potentials)
        set_up, self.mixture, self.x = for_composition(potentials, settings.composition, settings, settings.freeze)
        self.study = Study(set_up, progress)
        self._rows: dict[float, Equilibrium] = {}  # by temperature, hottest first
        self._between: list[Equilibrium] = []

    def answer(self) -> CoolingAnswer:
        """Cool, heat again with all that is then known, and locate the transitions. Ctrl-C keeps what is done."""
        found: list[Change] = []
        transitions: list[Transition] = []
        is_interrupted = False
        try:
            self._descend(list(self.settings.temperatures or self._default_temperatures()))
            self._ascend()
            every = sorted([*self._rows.values(), *self._between], key=lambda equilibrium: equilibrium.beta)
            found = changes(self.study.solver, self.x, every)
            transitions = [transition(self.study, self.x, change) for change in found]
        except KeyboardInterrupt:
            if not self._rows:
                raise
            is_interrupted = True
        return self._assembled(found, transitions, is_interrupted=is_interrupted)

    def _default_temperatures(self) -> list[float]:
        solver = self.study.solver
        top = guess = disorder_temperature(solver, self.x)
        # Sites that exclude each other can keep an order at every temperature, and two sources can coexist at any.
        may_never_disorder = self.study.alloy.lattice.has_exclusions or not solver.has_one_source
        while top * _RAISE < HOTTEST:
            equilibrium = solver.at_composition(beta_of(top), self.x, MAPPING)
            if is_decided(equilibrium) and [phase.symmetry for phase in equilibrium.phases] == [DISORDERED]:
                break
            if may_never_disorder and top > _RAISE**4 * guess:
                return even_temperatures(guess, _ROWS)
            top *= _RAISE
        return even_temperatures(top, _ROWS)

    def _descend(self, kelvins: list[float]) -> None:
        solver, cold = self.study.solver, _COLD * disorder_temperature(self.study.solver, self.x)
        approach(self.study, self.x, kelvins[0])
        for done, (hotter, kelvin) in enumerate(pairwise([kelvins[0], *kelvins]), start=1):
            for beta in betas_between(hotter, kelvin, _LARGEST_STEP if hotter > cold else np.inf):
                self._between.append(solver.at_composition(beta, self.x, LOCATING))
            self._rows[kelvin] = solver.at_composition(beta_of(kelvin), self.x, REPORTING)
            self.study.advance(0, _DESCENDED, done / len(kelvins))

    def _ascend(self) -> None:
        """A phase that was first found at a low temperature may be stable at a higher one too."""
        solver = self.study.solver
        solver.fit()
        stops = [(beta_of(kelvin), kelvin) for kelvin in self._rows] + [(each.beta, 0.0) for each in self._between]
        between = []
        for done, (beta, kelvin) in enumerate(sorted(stops, reverse=True), start=1):
            if kelvin:
                self._rows[kelvin] = solver.at_composition(beta, self.x, REPORTING)
            else:
                between.append(solver.at_composition(beta, self.x, LOCATING))
            self.study.advance(_DESCENDED, _ASCENDED, done / len(stops))
        self._between = between

    def _is_resolved(self, equilibrium: Equilibrium, found: list[Change]) -> bool:
        """Whether a row's phases are those of the decided equilibria on its side of every transition."""
        orders = [phase.state.order for phase in equilibrium.phases]
        if not equilibrium.has_converged or any(order.is_frozen for order in orders):
            return False
        for change in found:
            beyond = np.log(equilibrium.beta / change.beta)  # positive on the cold side
            if change.above.beta <= equilibrium.beta <= change.below.beta:
                is_clear = is_decided(equilibrium) or abs(beyond) > 2 * change.error
                return is_clear and have_same_phases(equilibrium, change.below if beyond > 0 else change.above)
        decided = [each for each in self._rows.values() if is_decided(each)]
        nearest = min(decided, key=lambda each: abs(np.log(each.beta / equilibrium.beta)), default=None)
        return nearest is not None and equilibrium.is_established and have_same_phases(equilibrium, nearest)

    def _assembled(self, found: list[Change], transitions: list[Transition], *, is_interrupted: bool) -> CoolingAnswer:
        study, mixture, cells = self.study, self.mixture, self.study.cells
        unresolved = [kelvin for kelvin, each in self._rows.items() if not self._is_resolved(each, found)]
        filling = mixture.rounded(cells.main.ncells, may_drop=True)
        counts = np.rint(cells.main.ncells * mixture.of_filling(filling).totals[:-1]).astype(int)
        snapshots = [self._snapshots(equilibrium) for equilibrium in self._rows.values()]
        rows = [self._row(kelvin, each, kelvin not in unresolved) for kelvin, each in self._rows.items()]
        columns = max(rows, key=len)
        return CoolingAnswer(
            task="cool",
            interrupted=is_interrupted,
            composition=mixture.name,
            counts=dict(zip(mixture.lattice.elements, counts.tolist(), strict=True)),
            cell_atoms=sorted({round(cell.ncells * mixture.atoms) for cell in cells.all}),
            site_kinds=study.site_kinds,
            transitions=transitions,
            unresolved_K=unresolved,
            rows=[{name: row.get(name) for name in columns} for row in rows],
            snapshots=[[key for key, _ in own] for own in snapshots],
            snapshot_sources=[[source for _, source in own] for own in snapshots],
            **study.common_keys(self._rows.values(), self.x, self._notes()),
        )

    def _snapshots(self, equilibrium: Equilibrium) -> list[tuple[str, int]]:
        """For each phase on a lattice: the key of a cell, and the place of its potential among those given."""
        phases, found = present(equilibrium), []
        for phase in phases:
            if isinstance(phase.state, LatticeState):
                alloy = phase.state.source
                mixture = self.mixture if len(phases) == 1 and alloy is self.study.alloy else None
                cell = snapshot(self.study.solver.sampler, phase, mixture)
                found.append((cell.key, self.potentials.index(alloy.potential)))
        return found

    def _notes(self) -> list[str]:
        notes = []
        if self.settings.freeze:
            species = ", ".join(self.settings.freeze)
            notes.append(f"The sites of {species} keep one random arrangement, whose entropy is left out.")
        frozen = [k for k, each in self._rows.items() if any(phase.state.order.is_frozen for phase in each.phases)]
        if frozen:
            notes.append(
                f"From {max(frozen):g} to {min(frozen):g} K the atoms froze short of equilibrium, so the free energy "
                "there is an upper bound."
            )
        return notes

    def _of_sites(self, phases: list[Phase]) -> Row:
        return short_range_order(phases, self.mixture) | self.study.occupancies(mean_slots(phases))

    def _row(self, kelvin: float, equilibrium: Equilibrium, is_resolved: bool) -> Row:
        study, x = self.study, equilibrium.x
        atoms, phases = study.atoms(x), present(equilibrium)
        on_lead = equilibrium.on(study.alloy)
        shares = dict(zip(equilibrium.phases, study.atom_fractions(equilibrium), strict=True))
        listed = " + ".join(f"{shares[phase]:.1%} {study.label(phase)}" for phase in phases)
        return {
            "temperature_K": kelvin,
            "energy_meV": study.mixing_energy(equilibrium.energy, x),
            "free_energy_meV": study.mixing_free_energy(equilibrium.free_energy, x, equilibrium.beta),
            "entropy_kB": (equilibrium.entropy - study.zero_entropy(x)) / atoms,
            "heat_capacity_kB": equilibrium.heat_capacity / atoms,
            "order_parameter": long_range_order(on_lead) if on_lead else None,
            "energy_std_meV": MEV * equilibrium.energy_error / atoms,
            "free_energy_std_meV": MEV * equilibrium.free_energy_error / atoms,
            "potential_std_meV": MEV * study.potential_error.of(equilibrium).std / atoms,
            **thermal_properties(study, equilibrium),
            **(self._of_sites(on_lead) if on_lead else {}),
            "phases": (study.names.of(phases[0]).text if len(phases) == 1 else listed) if is_resolved else UNRESOLVED,
        }
