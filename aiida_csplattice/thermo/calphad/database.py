"""Add a CALPHAD database to a diagram's answer, as plain values in J/mol."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import count
from typing import TypeVar

import numpy as np
from ase.units import J, mol

from aiida_csplattice.thermo.calphad.equations import CriticalPoint, equations
from aiida_csplattice.thermo.calphad.fit import fitted
from aiida_csplattice.thermo.calphad.misfit import misfit_of, misses
from aiida_csplattice.thermo.calphad.model import Function, Model, Polynomial
from aiida_csplattice.thermo.calphad.solutions import Solution
from aiida_csplattice.thermo.calphad.stability import Isotherm, isotherms
from aiida_csplattice.thermo.calphad.system import System
from aiida_csplattice.thermo.phases.alloy import Alloy
from aiida_csplattice.thermo.phases.equilibrium import Equilibrium
from aiida_csplattice.thermo.phases.names import Names
from aiida_csplattice.thermo.phases.solver import Solver
from aiida_csplattice.thermo.results import BinaryAnswer, Database, DiagramAnswer, TdbParameter, TdbPhase, TdbRange

Own = TypeVar("Own", bound=DiagramAnswer)

JOULES_PER_MOLE = mol / J  # in one eV
#: Thermo-Calc's limit on the name of a phase.
_LONGEST_NAME = 24
_USUAL_NAMES = {"fcc": "FCC_A1", "bcc": "BCC_A2", "hcp": "HCP_A3"}


def with_database(answer: Own, solver: Solver, names: Names, equilibria: Iterable[Equilibrium]) -> Own:
    """Return the answer with a database that is fitted to its equilibria, or with a note on why it has none."""
    equilibria = list(equilibria)
    reasons = [reason for lattice in solver.lattices if (reason := _reason_against(lattice.alloy))]
    if not any(each.is_established for each in equilibria):
        reasons.append("no equilibrium is established")
    if reasons:
        return _without(answer, reasons[0])
    try:
        return _with_fit(answer, System(solver, names, equilibria))
    except KeyboardInterrupt:
        return _without(replace(answer, interrupted=True), "its fit was interrupted")
    except Exception as error:  # the diagram has cost far more, and must not be lost
        return _without(answer, f"its fit failed: {error!r:.200}")


def _without(answer: Own, reason: str) -> Own:
    return replace(answer, notes=[*answer.notes, f"There is no TDB file, since {reason}."])


def _reason_against(alloy: Alloy) -> str:
    """Why a solution model would misstate a lattice, if it would."""
    lattice = alloy.lattice
    if lattice.geometry == "slab":
        return "a surface is no bulk phase"
    if lattice.has_exclusions:
        return f"sites of {lattice.name} exclude each other, and a solution model fills its sites independently"
    if alloy.model.rules.bind:
        return f"charges or limits restrict the fillings of {lattice.name}, and a solution model would allow them all"
    if not alloy.has_units:
        return f"every site of {lattice.name} may be vacant, so it has no free energy per mole of atoms"
    return ""


def _with_fit(answer: Own, system: System) -> Own:
    checked = isotherms(system)
    coefficients = fitted(system, equations(system, _critical_points(answer, system)), checked)
    missed = misses(system, checked, coefficients)

    phases: list[TdbPhase] = []
    parameters: list[TdbParameter] = []
    for model in system.models:
        name = _name_of(model, [each["name"] for each in phases])
        phases.append(
            {
                "name": name,
                "phase": model.label,
                "model": "solution" if isinstance(model, Solution) else "line compound",
                "sites": model.sites,
                "constituents": model.constituents,
                "misfit": misfit_of(missed.get(model, [])),
            }
        )
        for constituents, order, function in model.parameters(system.own(model, coefficients)[1:]):
            ranges = _ranges(function, JOULES_PER_MOLE * model.units_per_formula)
            parameters.append({"name": name, "constituents": constituents, "order": order, "ranges": ranges})
    database: Database = {
        "low_K": system.kelvins[0],
        "high_K": system.kelvins[-1],
        "misfit": misfit_of([miss for own in missed.values() for miss in own]),
        "phases": phases,
        "cautions": _cautions(checked, coefficients),
    }
    return replace(answer, tdb=database, tdb_parameters=parameters)


def _critical_points(answer: DiagramAnswer, system: System) -> list[CriticalPoint]:
    if not isinstance(answer, BinaryAnswer):
        return []
    lead = system.solver.alloy
    room = float(lead.sites.room[lead.axis_columns[0]])
    return [
        CriticalPoint(solution, point["temperature_K"], room * point["x"])
        for point in answer.special_points
        for solution in system.solutions.values()
        if point["kind"] == "critical" and point["phases"][0] == solution.label and solution.columns == [[0, 1]]
    ]


def _name_of(model: Model, taken: Sequence[str]) -> str:
    """Capitals, digits and underscores, beginning with a letter, as ``AUCU3_L12``."""
    text = model.label
    if isinstance(model, Solution):
        text = _USUAL_NAMES.get(model.alloy.lattice.name, model.alloy.lattice.name)
    words = re.findall(r"[A-Z0-9]+", re.sub(r"(?<=\d)_(?=\d)", "", text.upper()))
    stem = "_".join(words if words and words[0][0].isalpha() else ["PHASE", *words])
    suffixes = (f"_{number}" if number > 1 else "" for number in count(1))
    names = (stem[: _LONGEST_NAME - len(suffix)].rstrip("_") + suffix for suffix in suffixes)
    return next(name for name in names if name not in taken)


def _ranges(function: Function, factor: float) -> list[TdbRange]:
    pieces: list[tuple[Polynomial, float | None]] = [(function.below, None)]
    if function.above is not None:
        pieces = [(function.below, function.kelvin), (function.above, None)]
    return [
        {"up_to_K": kelvin, "powers": list(polynomial), "J_per_mol": [float(factor * c) for c in polynomial.values()]}
        for polynomial, kelvin in pieces
    ]


def _cautions(checked: Sequence[Isotherm], coefficients: np.ndarray) -> list[str]:
    """Say what the fit could not prevent at the diagram's temperatures."""
    kelvins: dict[Model, list[float]] = {}
    for isotherm in (each for each in checked if each.equilibria):
        for model in isotherm.faults(coefficients).intruders:
            kelvins.setdefault(model, []).append(isotherm.kelvin)
    cautions = []
    for model, own in kelvins.items():
        when = f"from {own[0]:g} to {own[-1]:g} K" if len(own) > 1 else f"at {own[0]:g} K"
        cautions.append(f"In the TDB file, {model.label} has a field or a gap {when} that the diagram has not.")
    return cautions
