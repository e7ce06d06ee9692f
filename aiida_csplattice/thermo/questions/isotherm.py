"""Composition against chemical potential at one temperature, and the voltage that follows from it."""

from collections.abc import Sequence

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.formulas import formula
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.thermo.phases.equilibrium import Equilibrium, Phase
from aiida_csplattice.thermo.phases.solver import LOCATING, Precision
from aiida_csplattice.thermo.questions.changes import is_decided
from aiida_csplattice.thermo.questions.fields import middle_x
from aiida_csplattice.thermo.questions.scan import composition_range, scan
from aiida_csplattice.thermo.questions.sources import dimension_of, for_range, sources_of
from aiida_csplattice.thermo.questions.study import Progress, Study
from aiida_csplattice.thermo.results import UNRESOLVED, IsothermAnswer, Row, VoltageAnswer
from aiida_csplattice.thermo.settings import IsothermSettings, VoltageSettings
from aiida_csplattice.thermo.units import beta_of

#: The widest step between two rows, as a share of the composition range.
_SPACING = 0.02
#: Near the ends the curve is steep, and gets rows at these shares of the range from each.
_NEAR_ENDS = (0.001, 0.003, 0.006, 0.01)
#: There a state must be within this distance times the share, which is a tenth of kT in the chemical potential.
_NEAR_END_DISTANCE = 0.01
#: The potential's error of a chemical potential is the slope of that of the free energy, over this share of the range.
_SLOPE_WINDOW = 0.1
#: The states whose energies give that slope are at least this share of the range apart.
_SLOPE_SPACING = 0.03


def whole_curve(study: Study, beta: float) -> list[Equilibrium]:
    """Return a binary's equilibria from one end of its range to the other."""
    solver = study.solver
    scan(solver, beta)
    study.advance(0, 1, 0.4)
    solver.fit()
    found = scan(solver, beta, LOCATING, _SPACING).equilibria
    study.advance(0, 1, 0.9)
    low, high = composition_range(solver)
    ties = [each for each in found if len(each.phases) > 1]
    margin = 2 * _NEAR_ENDS[-1] * (high - low)
    found = [each for each in found if each in ties or low + margin < each.x[0] < high - margin]
    for share in (*_NEAR_ENDS, 2 * _NEAR_ENDS[-1]):
        near_enough = Precision(alone=_NEAR_END_DISTANCE * share, coexisting=LOCATING.coexisting)
        for x in (low + share * (high - low), high - share * (high - low)):
            if not any(tie.phases[0].x[0] <= x <= tie.phases[-1].x[0] for tie in ties):
                found.append(solver.at_composition(beta, np.array([x]), near_enough))
    return sorted(found, key=middle_x)


def curve_rows(study: Study, equilibria: Sequence[Equilibrium], axis: int) -> list[Row]:
    """Return a row for each phase of each equilibrium. Two phases that coexist have one chemical potential."""
    _name_fields(study, equilibria)
    rows = []
    for equilibrium in equilibria:
        mu = study.alloy.chemical_potentials(equilibrium.conditions)[axis]
        for phase, errors in zip(equilibrium.phases, study.share_errors(equilibrium), strict=True):
            mu_error = equilibrium.potential_errors[axis] if len(equilibrium.phases) > 1 else 0.0
            name = study.names.of(phase).text if is_decided(equilibrium) else UNRESOLVED
            shares = study.shares(phase.x) | study.occupancies(phase.slots)
            rows.append({"mu_eV": float(mu), **shares, "phase": name, **errors, "mu_std_eV": float(mu_error)})
    for row, error in zip(rows, _potential_errors(study, equilibria, axis), strict=True):
        row["potential_std_eV"] = float(error)
    return rows


def _name_fields(study: Study, equilibria: Sequence[Equilibrium]) -> None:
    """Give one name to all phases of a kind that follow each other with no plateau between them."""
    fields: list[list[Phase]] = []
    for equilibrium in equilibria:
        for phase in equilibrium.phases:
            if not fields or phase is not equilibrium.phases[0] or phase.kind != fields[-1][-1].kind:
                fields.append([])
            fields[-1].append(phase)
    for phases in fields:
        study.names.of_field(phases)


def _potential_errors(study: Study, equilibria: Sequence[Equilibrium], axis: int) -> np.ndarray:
    """The potential's error of each row's chemical potential, from a local line through the errors of the energy."""
    phases = [phase for equilibrium in equilibria for phase in equilibrium.phases]
    x = np.array([phase.x[axis] for phase in phases])
    if study.alloy.potential.uncertainty is None or np.ptp(x) < _SLOPE_SPACING:
        return np.zeros(len(phases))
    spread = np.unique(np.round(x / (_SLOPE_SPACING * np.ptp(x))), return_index=True)[1]
    states = [phases[row].lattice_state for row in spread]
    factors = np.array([study.potential_error.of_state(state).factor for state in states])
    known = np.array(
        [
            -study.alloy.slopes(0.0, state.end.cell.slot_counts(state.frames[-1]) / state.size)[1 + axis]
            for state in states
        ]
    )
    errors = []
    for own in x:
        weights = 1 / (1 + ((known - own) / (_SLOPE_WINDOW * np.ptp(x))) ** 4)
        errors.append(np.linalg.norm(np.polyfit(known - own, factors, 1, w=np.sqrt(weights))[0]))
    return np.array(errors)


class IsothermQuestion:
    """Checks its settings when it is made, and does the work in `answer`."""

    def __init__(self, potential: Potential, settings: IsothermSettings, progress: Progress | None = None) -> None:
        self.settings = settings
        sources = sources_of([potential], settings.elements)
        sites, given = sources[0].sites, settings.mu or {}
        if unknown := [name for name in given if name not in sites.species]:
            raise InputError(
                f"{', '.join(unknown)} does not mix here. The species that do are {', '.join(sites.species)}."
            )
        dimension = dimension_of(sites)
        if dimension == 0:
            raise InputError("The lattice's constraints allow only one composition. Use `cool` for that.")
        if len(given) != dimension and (given or dimension > 1):
            raise InputError(
                f"With {', '.join(sites.species)}, {dimension} of the amounts can be set freely. Give --mu for "
                f"{dimension} species, or choose two species with --elements."
            )
        self.study = Study(for_range(sources, settings, preferred=list(given)), progress)
        if given and set(given) != set(self.study.alloy.axes):
            raise InputError(f"The amounts of {', '.join(given)} depend on each other. Give --mu for others.")

    def answer(self) -> IsothermAnswer:
        """Follow the whole range of a binary, or the chemical potentials that were given."""
        study, settings, axes = self.study, self.settings, self.study.alloy.axes
        beta, found, is_interrupted = beta_of(settings.temperature), list[Equilibrium](), False
        axis = int(np.argmax([len(settings.mu[name]) for name in axes])) if settings.mu else 0
        try:
            if settings.mu:
                self._follow(beta, np.transpose(np.broadcast_arrays(*(settings.mu[name] for name in axes))), found)
            else:
                found = whole_curve(study, beta)
        except KeyboardInterrupt:
            if not found:
                raise
            is_interrupted = True
        middle = np.mean([equilibrium.x for equilibrium in found], axis=0)
        return IsothermAnswer(
            task="isotherm",
            interrupted=is_interrupted,
            species=axes[axis],
            temperature_K=settings.temperature,
            site_kinds=study.site_kinds,
            rows=curve_rows(study, found, axis),
            **study.common_keys(found, middle),
        )

    def _follow(self, beta: float, potentials: np.ndarray, found: list[Equilibrium]) -> None:
        """Go through the chemical potentials twice, since a phase that is met late may be stable earlier too."""
        study, solver = self.study, self.study.solver
        if study.alloy.dimension == 1:
            scan(solver, beta)  # which finds every phase, and makes the steps between them precise
        path = [study.alloy.conditions(beta, row) for row in potentials]
        for done, conditions in enumerate(path, start=1):
            found.append(solver.at_conditions(conditions, LOCATING))
            study.advance(0.3, 0.9, done / len(path))
        solver.fit()
        for place in reversed(range(len(path))):
            found[place] = solver.at_conditions(path[place], LOCATING)


class VoltageQuestion:
    """Checks its settings when it is made, and does the work in `answer`."""

    def __init__(self, potential: Potential, settings: VoltageSettings, progress: Progress | None = None) -> None:
        self.settings = settings
        sources = sources_of([potential], settings.elements)
        sites, ion = sources[0].sites, settings.ion
        if ion not in sites.species or dimension_of(sites) != 1:
            raise InputError(
                f"A voltage at a temperature needs a potential in which only {ion} and vacancies mix, and this one has "
                f"{', '.join(sites.species)}. With more species, choose the host's with --elements."
            )
        self.study = Study(for_range(sources, settings, preferred=[ion]), progress)
        alloy = self.study.alloy
        self.column = alloy.lattice.elements.index(ion)
        empty, full = (
            np.delete(alloy.amounts(np.array([x])), self.column) for x in composition_range(self.study.solver)
        )
        if not np.allclose(empty, full) or not empty.any():
            raise InputError(f"A voltage needs a host that stays the same as {ion} takes the place of vacancies.")
        counts = np.rint(empty * sites.count).astype(int)
        self.host = formula(
            dict(zip(np.delete(alloy.lattice.elements, self.column), counts.tolist(), strict=True)), reduce=True
        )
        self.units_per_site = np.gcd.reduce(counts) / sites.count

    def answer(self) -> VoltageAnswer:
        """Return V = (E_metal - μ) / z along the isotherm."""
        study, settings = self.study, self.settings
        found = whole_curve(study, beta_of(settings.temperature))
        phases = [(equilibrium, phase) for equilibrium in found for phase in equilibrium.phases]
        rows = []
        for (equilibrium, phase), row in zip(phases, curve_rows(study, found, 0), strict=True):
            # A line compound has any voltage of its step, which is no error.
            mu_error = min(equilibrium.potential_errors[0], 1 / equilibrium.beta)
            rows.append(
                {
                    "x": float(study.alloy.amounts(phase.x)[self.column] / self.units_per_site),
                    "voltage_V": (settings.metal_energy - row["mu_eV"]) / settings.charge,
                    "phase": row["phase"],
                    "sampling_std_V": float(mu_error / settings.charge),
                    "potential_std_V": row["potential_std_eV"] / settings.charge,
                }
            )
        x, volts = ([row[name] for row in rows] for name in ("x", "voltage_V"))
        plating = [f"At a negative voltage {settings.ion} plates as metal, and does not enter the host."]
        return VoltageAnswer(
            task="voltage",
            interrupted=False,
            ion=settings.ion,
            host=self.host,
            temperature_K=settings.temperature,
            metal_energy_eV=settings.metal_energy,
            average_voltage_V=float(np.trapezoid(volts, x) / (x[-1] - x[0])),
            rows=rows,
            **study.common_keys(found, np.mean([each.x for each in found], axis=0), plating if min(volts) < 0 else []),
        )
